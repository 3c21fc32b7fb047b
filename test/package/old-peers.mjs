import assert from 'node:assert/strict';
import { createApp, NEST_11, run } from './scratch.mjs';

/** An app may hold any version of an optional peer for reasons of its own. */
export function checkOldPeers(tarball) {
  const dir = createApp();
  const install = (...packages) => run(dir, 'npm', 'install', '--no-audit', ...packages);
  // `npm ls` fails on a peer range that an install has merely overridden.
  const checkMain = (peers) => {
    run(dir, 'npm', 'ls', '--all');
    assert.equal(run(dir, 'node', 'plain.cjs'), 'ok');
    console.log(`  ok  installs and runs beside ${peers}`);
  };

  install(...NEST_11, 'bullmq@5', '@opentelemetry/api@1.8');
  install(tarball);
  checkMain('bullmq 5 and @opentelemetry/api 1.8');

  install('bullmq@3', '@opentelemetry/api@1.0');
  checkMain('bullmq 3 and @opentelemetry/api 1.0');
  for (const version of ['1.0', '1.2']) {
    install(`@opentelemetry/api@${version}`);
    assert.match(
      run(dir, 'node', 'otel.mjs'),
      /needs `@opentelemetry\/api` 1\.3 or later.*Upgrade/,
    );
    console.log(`  ok  nest-hooks/otel refuses API ${version} at boot`);
  }

  const sdk = ['sdk-trace-base', 'sdk-metrics'].map((name) => `@opentelemetry/${name}@1.8`);
  install('@opentelemetry/api@1.3', ...sdk);
  assert.deepEqual(JSON.parse(run(dir, 'node', 'otel.mjs')), {
    spans: ['action note', 'hook Ping'],
    histograms: ['hook.action.duration', 'hook.run.duration'],
  });
  console.log('  ok  nest-hooks/otel records on API 1.3');
}
