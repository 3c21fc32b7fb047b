import type { IncomingMessage } from 'node:http';
import { Injectable, UnauthorizedException, type NestMiddleware } from '@nestjs/common';

/** Stands in for the app's own authentication. */
@Injectable()
export class AdminOnly implements NestMiddleware {
  use(request: IncomingMessage, _response: unknown, next: () => void): void {
    const token = process.env.ADMIN_TOKEN;
    if (!token || request.headers.authorization !== `Bearer ${token}`) {
      throw new UnauthorizedException();
    }
    next();
  }
}
