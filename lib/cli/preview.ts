import type { DynamicModule, InjectionToken } from '@nestjs/common';
import { InitializeOnPreviewAllowlist, ModulesContainer, NestFactory } from '@nestjs/core';
import { errorMessage, functionName, quoted } from '../support/text.js';
import type { Root } from './find-root.js';
import { addEnhancerMethods } from './placeholders.js';

export interface Preview {
  readonly container: ModulesContainer;
  /** The names of the dependencies that are taken to come from the root's static method. */
  readonly missing: readonly string[];
}

class PreviewModule {}

const PLACEHOLDER = Symbol('PLACEHOLDER');

/** Has Nest resolve the app's modules and dependencies, with no provider built. */
export async function preview(root: Root): Promise<Preview> {
  // A module can ask to be built even in a preview, as GraphQL's does, and run the app's factories.
  InitializeOnPreviewAllowlist.has = (type): boolean =>
    type === PreviewModule || type.name === 'InternalCoreModule';

  const missing: InjectionToken[] = [];
  // Nest names one missing dependency at a time.
  for (;;) {
    try {
      const app = await NestFactory.createApplicationContext(previewModuleFor(root, missing), {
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

/** A module that imports the root, and supplies what an app that is not built lacks. */
function previewModuleFor(root: Root, missing: InjectionToken[]): DynamicModule {
  return {
    module: PreviewModule,
    global: true,
    imports: [root.module],
    providers: [
      // A factory, so that it runs after Nest has made the prototypes and before it checks them.
      { provide: addEnhancerMethods, inject: [ModulesContainer], useFactory: addEnhancerMethods },
      { provide: PLACEHOLDER, useValue: {} },
      // Aliases, since discovery passes over these, but would take up the actions of a class token.
      ...missing.map((provide) => ({ provide, useExisting: PLACEHOLDER })),
    ],
    exports: missing,
  };
}

/** Nest does not export the class of this error. */
function missingToken(error: unknown): InjectionToken | undefined {
  const { constructor, context } = Object(error) as Error & { context?: { name?: InjectionToken } };
  return constructor?.name === 'UnknownDependenciesException' ? context?.name : undefined;
}

function tokenName(token: InjectionToken): string {
  return typeof token === 'function' ? functionName(token) : String(token);
}
