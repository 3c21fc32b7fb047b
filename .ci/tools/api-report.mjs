// Compares the built package's public API with docs/api-report/. With --update, rewrites the reports.
import { mkdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const update = process.argv.includes('--update');
mkdirSync('docs/api-report', { recursive: true });

for (const entry of ['.', 'testing', 'otel', 'bullmq', 'outbox', 'orms', 'transactional']) {
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve(),
      mainEntryPointFilePath: resolve('dist/cjs', entry, 'index.d.ts'),
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: {
            target: 'es2022',
            module: 'nodenext',
            skipLibCheck: true,
            types: ['node'],
          },
          include: ['dist/cjs'],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: entry === '.' ? 'nest-hooks' : entry,
        reportFolder: resolve('docs/api-report'),
        reportTempFolder: resolve('.cache/api-report'),
        // Types that are not exported still shape what users may write.
        includeForgottenExports: true,
      },
    },
  });
  const { apiReportChanged, errorCount } = Extractor.invoke(config, {
    localBuild: update,
    printApiReportDiff: !update,
    messageCallback: (message) => (message.handled = message.logLevel === 'info'),
  });
  if (errorCount > 0 || (apiReportChanged && !update)) {
    console.error('The public API has changed. If that is meant, run `npm run api -- --update`.');
    process.exit(1);
  }
}
console.log(`The API reports are ${update ? 'written' : 'up to date'}.`);
