import { DataSource } from 'typeorm';
import { HooksModule } from 'nest-hooks';
import { fromTypeOrm } from 'nest-hooks/orms';

export const hooksModule = () =>
  HooksModule.forRootAsync({
    inject: [DataSource],
    useFactory: (dataSource: DataSource) => ({ database: fromTypeOrm(dataSource) }),
  });
