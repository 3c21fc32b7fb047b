import type { IncomingMessage, ServerResponse } from 'node:http';
import {
  Injectable,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { from, lastValueFrom, type Observable } from 'rxjs';
import { PageCache, POST_LIST } from './page-cache.service.js';

/** Serves the list of posts from the cache, and says so in `x-cache`. */
@Injectable()
export class PageCacheInterceptor implements NestInterceptor {
  constructor(private readonly cache: PageCache) {}

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const http = context.switchToHttp();
    const { method, url } = http.getRequest<IncomingMessage>();
    if (method !== 'GET' || url !== POST_LIST) return next.handle();

    const cached = this.cache.get(url);
    http.getResponse<ServerResponse>().setHeader('x-cache', cached ? 'hit' : 'miss');
    if (cached) return from(cached);
    const page = lastValueFrom(next.handle());
    this.cache.set(url, page);
    return from(page);
  }
}
