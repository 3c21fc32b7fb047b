import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';

// Started with ROLE=worker. It has the app's providers, and no HTTP server.
const app = await NestFactory.createApplicationContext(AppModule);
app.enableShutdownHooks();
