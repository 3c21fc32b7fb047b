import { Module, type DynamicModule } from '@nestjs/common';
import { DATA_DIR, Database } from './database.js';

@Module({})
export class StorageModule {
  static forRoot(dataDir: string): DynamicModule {
    return {
      module: StorageModule,
      global: true,
      providers: [{ provide: DATA_DIR, useValue: dataDir }, Database],
      exports: [DATA_DIR, Database],
    };
  }
}
