import type { HookContext, HooksService } from 'nest-hooks';
import { of } from 'rxjs';

declare const hooks: HooksService;
declare const context: HookContext;

// An app that does not declare `HooksTypes` may do anything with a handle.
export const count: Promise<number> = hooks.transaction((manager) => of(Number(manager.count())));
context.transaction.insert({});

// @ts-expect-error The levels are in lower case.
void hooks.transaction(() => {}, { isolation: 'SERIALIZABLE' });
