import { Injectable, type CallHandler, type ExecutionContext } from '@nestjs/common';
import { GqlExecutionContext } from '@nestjs/graphql';
import { HooksModule } from 'nest-hooks';
import { CLS_REQ, ClsService } from 'nestjs-cls';

@Injectable()
export class KeepGraphQlContext {
  constructor(private readonly cls: ClsService) {}

  intercept(context: ExecutionContext, next: CallHandler) {
    if (context.getType<string>() === 'graphql') {
      this.cls.set('graphql', GqlExecutionContext.create(context).getContext());
    }
    return next.handle();
  }
}

export const hooks = () =>
  HooksModule.forRootAsync({
    inject: [ClsService],
    useFactory: (cls: ClsService) => ({
      request: () => cls.get('graphql') ?? cls.get(CLS_REQ),
    }),
  });
