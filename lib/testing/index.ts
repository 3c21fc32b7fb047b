export { HookRecorder } from './hook-recorder.js';
export { TestHookContext } from './test-hook-context.js';
