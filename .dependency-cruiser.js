// Each folder of lib/ may import only the folders before it. Type imports count.
const LAYERS = [
  'support',
  'effects',
  'transactions',
  'registry',
  'interceptors',
  'runner',
  'decorators',
  'jobs',
  'nest',
];
const ENTRY_POINTS = '(bullmq|outbox|transactional|otel|testing|cli)';

module.exports = {
  forbidden: [
    { name: 'no-circle', severity: 'error', from: {}, to: { circular: true } },
    {
      name: 'resolvable',
      severity: 'error',
      from: {},
      to: { path: '^\\.', couldNotResolve: true },
    },
    ...LAYERS.map((layer, index) => ({
      name: `${layer}-imports-upwards`,
      severity: 'error',
      from: { path: `^lib/${layer}/` },
      to: { path: '^lib/', pathNot: `^lib/(${LAYERS.slice(0, index + 1).join('|')})/` },
    })),
    {
      name: 'core-imports-nest',
      severity: 'error',
      from: { path: `^lib/(${LAYERS.slice(0, -1).join('|')})/` },
      to: { path: '@nestjs/' },
    },
    {
      name: 'orms-import-upwards',
      severity: 'error',
      from: { path: '^lib/orms/' },
      to: { path: '^lib/', pathNot: '^lib/(support|transactions|orms)/' },
    },
    {
      name: 'orms-are-imported',
      severity: 'error',
      from: { path: '^lib/', pathNot: '^lib/(outbox|orms)/' },
      to: { path: '^lib/orms/' },
    },
    {
      name: 'entry-point-is-imported',
      severity: 'error',
      from: { path: '^lib/([^/]+)' },
      to: { path: `^lib/${ENTRY_POINTS}/`, pathNot: '^lib/$1/' },
    },
  ],
  options: { tsPreCompilationDeps: true, doNotFollow: { path: 'node_modules' } },
};
