import type { DynamicModule, InjectionToken, Type } from '@nestjs/common';
import { InitializeOnPreviewAllowlist, ModulesContainer, NestFactory } from '@nestjs/core';
import { errorMessage, functionName, quoted } from '../support/text.js';
import type { Root } from './find-root.js';

export interface Preview {
  readonly container: ModulesContainer;
  /** The names of the dependencies that are taken to come from the root's static method. */
  readonly missing: readonly string[];
}

class MissingProvidersModule {}

/** Has Nest resolve the app's modules and dependencies, with no provider built. */
export async function preview(root: Root): Promise<Preview> {
  // A module can ask to be built even in a preview, as GraphQL's does, and run the app's factories.
  InitializeOnPreviewAllowlist.has = (type): boolean => type.name === 'InternalCoreModule';

  const missing: InjectionToken[] = [];
  // Nest names one missing dependency at a time.
  for (;;) {
    try {
      const app = await NestFactory.createApplicationContext(withProviders(root.module, missing), {
        preview: true,
        logger: false,
        abortOnError: false,
      });
      return { container: app.get(ModulesContainer), missing: missing.map(tokenName).toSorted() };
    } catch (error) {
      const token = root.staticMethod ? missingToken(error) : undefined;
      if (token === undefined || missing.includes(token)) {
        throw new Error(`Nest cannot load ${quoted(root.name)}: ${errorMessage(error).trim()}`);
      }
      missing.push(token);
    }
  }
}

function withProviders(root: Root['module'], tokens: InjectionToken[]): Root['module'] {
  if (tokens.length === 0) return root;
  const placeholders: DynamicModule = {
    module: MissingProvidersModule,
    global: true,
    // Each is aliased, since discovery passes over an alias and would take up a class's actions.
    providers: [
      { provide: MissingProvidersModule.name, useValue: {} },
      ...tokens.map((provide) => ({ provide, useExisting: MissingProvidersModule.name })),
    ],
    exports: tokens,
  };
  return { module: root as Type, imports: [placeholders] };
}

/** Nest does not export the class of this error. */
function missingToken(error: unknown): InjectionToken | undefined {
  const { constructor, context } = Object(error) as Error & { context?: { name?: InjectionToken } };
  return constructor?.name === 'UnknownDependenciesException' ? context?.name : undefined;
}

function tokenName(token: InjectionToken): string {
  return typeof token === 'function' ? functionName(token) : String(token);
}
