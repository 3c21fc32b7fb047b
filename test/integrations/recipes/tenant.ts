import { HooksModule } from 'nest-hooks';
import { CLS_REQ, ClsModule, ClsService } from 'nestjs-cls';

export const tenants = () =>
  ClsModule.forRoot({
    global: true,
    middleware: {
      mount: true,
      setup: (cls, request) => cls.set('tenant', request.headers['x-tenant']),
    },
  });

export const hooks = () =>
  HooksModule.forRootAsync({
    inject: [ClsService],
    useFactory: (cls: ClsService) => ({
      request: () => cls.get(CLS_REQ),
      defer: {
        context: {
          capture: () => ({ tenant: cls.get('tenant') }),
          restore: ({ tenant }, next) =>
            cls.run(() => {
              cls.set('tenant', tenant);
              // A job has no request, so this stands in for providers that inject `REQUEST`.
              cls.set(CLS_REQ, { headers: { 'x-tenant': tenant } });
              return next();
            }),
        },
      },
    }),
  });
