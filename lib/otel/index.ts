export { HooksOtelModule } from './hooks-otel.module.js';
