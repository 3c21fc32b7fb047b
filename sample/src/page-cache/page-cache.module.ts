import { Module } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { PageCacheInterceptor } from './page-cache.interceptor.js';
import { PageCache } from './page-cache.service.js';

@Module({ providers: [PageCache, { provide: APP_INTERCEPTOR, useClass: PageCacheInterceptor }] })
export class PageCacheModule {}
