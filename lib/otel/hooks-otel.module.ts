import { Module } from '@nestjs/common';
import { HooksModule } from '../hooks.module.js';
import { OtelInterceptor } from './otel.interceptor.js';

/** Records a span and a duration for each run and each attempt, with the app's OpenTelemetry SDK. */
@Module({ imports: [HooksModule], providers: [OtelInterceptor] })
export class HooksOtelModule {}
