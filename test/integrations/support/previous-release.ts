import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../support/process';

/** The commit of version 0.1.0. */
const RELEASE = 'eefbe75';

/** Loads that release's source from the git history, so a shallow clone needs `git fetch --unshallow`. */
export function loadPreviousRelease() {
  const folder = join(ROOT, '.cache/previous-release');
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  const input = execFileSync('git', ['archive', RELEASE, 'lib'], { cwd: ROOT, maxBuffer: 2 ** 26 });
  execFileSync('tar', ['-x', '-C', folder], { input });
  return { ...require(join(folder, 'lib')), ...require(join(folder, 'lib/outbox')) };
}
