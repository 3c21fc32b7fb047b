// Real servers on free loopback ports. Plain JavaScript, because the benchmark uses them too.
const { execFileSync, spawn } = require('node:child_process');
const events = require('node:events');
const fs = require('node:fs');
const { createServer } = require('node:net');
const { tmpdir } = require('node:os');
const path = require('node:path');

const HOST = '127.0.0.1';
const START_LIMIT_MS = 60_000;

/** Debian keeps the servers' programs off an ordinary user's PATH. */
function programDirs() {
  const home = '/usr/lib/postgresql';
  const versions = fs.existsSync(home) ? fs.readdirSync(home).sort((a, b) => b - a) : [];
  const postgres = versions.map((version) => `${home}/${version}/bin`);
  return [...process.env.PATH.split(path.delimiter), '/usr/sbin', ...postgres];
}

const PACKAGES = {
  initdb: 'postgresql',
  postgres: 'postgresql',
  'mariadb-install-db': 'mariadb-server',
  mariadbd: 'mariadb-server',
  'redis-server': 'redis-server',
};

function locate(name) {
  if (path.isAbsolute(name)) return name;
  return programDirs()
    .map((dir) => path.join(dir, name))
    .find((file) => fs.existsSync(file));
}

/** Throws with the cure unless these programs are installed. */
function requirePrograms(names = Object.keys(PACKAGES)) {
  const missing = names.filter((name) => !locate(name));
  if (missing.length === 0) return;
  const packages = [...new Set(missing.map((name) => PACKAGES[name]))].join(' ');
  throw new Error(
    `This starts real servers, but cannot find ${missing.join(', ')}.\n` +
      `Install what is missing (on Debian: apt-get install ${packages}), then run it again.`,
  );
}

async function freePort() {
  const server = createServer().listen(0, HOST);
  await events.once(server, 'listening');
  const { port } = server.address();
  await events.once(server.close(), 'close');
  return port;
}

/** A new directory, and how to run a program in it. PostgreSQL refuses to run as root. */
function homeFor(user) {
  const cwd = fs.mkdtempSync(path.join(tmpdir(), `nest-hooks-${user}-`));
  if (process.getuid() !== 0) return { cwd };
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, user])));
  fs.chownSync(cwd, uid, gid);
  return { cwd, uid, gid };
}

/** `halt` is the signal that ends the server at once, with no orderly shutdown. */
async function serve({ program, args, home, port, ready, halt }) {
  let child;
  let closed;
  const haltNow = () => child.kill(halt);

  async function start() {
    // The C locale, because `ready` is in English.
    child = spawn(locate(program), args, { ...home, env: { ...process.env, LC_ALL: 'C' } });
    closed = events.once(child, 'close');
    let output = '';
    let timer;
    await new Promise((resolve, reject) => {
      const fail = () => reject(new Error(`${program} did not start:\n${output}`));
      const read = (data) => {
        output = (output + data).slice(-10_000);
        if (ready.test(output)) resolve();
      };
      child.stdout.on('data', read);
      child.stderr.on('data', read);
      closed.then(fail, reject);
      timer = setTimeout(fail, START_LIMIT_MS);
    }).finally(() => clearTimeout(timer));
  }

  async function kill() {
    haltNow();
    await closed;
  }

  async function dispose() {
    await kill();
    process.off('exit', haltNow);
    fs.rmSync(home.cwd, { recursive: true, force: true });
  }

  process.on('exit', haltNow);
  await start().catch(async (error) => {
    await dispose();
    throw error;
  });
  return { port, start, kill, dispose };
}

/** The user is `postgres`, with no password. */
async function startPostgres({ fsync = false } = {}) {
  requirePrograms(['initdb', 'postgres']);
  const [home, port] = [homeFor('postgres'), await freePort()];
  const init = '-D data -U postgres -A trust -E UTF8 --no-locale --no-sync';
  execFileSync(locate('initdb'), init.split(' '), home);
  const args = ['-D', 'data', '-h', HOST, '-p', `${port}`, '-k', '', '-N', '300'];
  // The tests leave hundreds of databases behind, and autovacuum would visit each every minute.
  if (!fsync) args.push('-F', '-c', 'autovacuum=off', '-c', 'full_page_writes=off');
  const ready = /ready to accept connections/;
  return serve({ program: 'postgres', args, home, port, ready, halt: 'SIGQUIT' });
}

/** MariaDB, or the MySQL server program that `MYSQLD` names. The user is `root`, with no password. */
function startMySql() {
  return process.env.MYSQLD ? startMySqlProper(process.env.MYSQLD) : startMariaDb();
}

function mySqlArguments(home, port) {
  return [
    `--bind-address=${HOST}`,
    `--port=${port}`,
    `--socket=${home.cwd}/socket`,
    '--max-connections=300',
    // Written at each commit but not synced, which survives a killed process.
    '--innodb-flush-log-at-trx-commit=2',
  ];
}

async function startMySqlProper(program) {
  const [home, port] = [homeFor('mysql'), await freePort()];
  const common = ['--no-defaults', `--datadir=${home.cwd}/data`, '--skip-log-bin'];
  execFileSync(program, [...common, '--initialize-insecure'], { ...home, stdio: 'pipe' });
  const args = [...common, ...mySqlArguments(home, port), '--mysqlx=OFF'];
  return serve({ program, args, home, port, ready: /ready for connections/, halt: 'SIGKILL' });
}

async function startMariaDb() {
  requirePrograms(['mariadb-install-db', 'mariadbd']);
  const [home, port] = [homeFor('mysql'), await freePort()];
  const common = ['--no-defaults', `--datadir=${home.cwd}/data`, '--innodb-log-file-size=16M'];
  // At its start, a server deletes the temporary tables that it finds there, also another's.
  common.push(`--tmpdir=${home.cwd}`);
  const init = ['--auth-root-authentication-method=normal', '--skip-test-db'];
  execFileSync(locate('mariadb-install-db'), [...common, ...init], { ...home, stdio: 'pipe' });
  const args = [...common, ...mySqlArguments(home, port)];
  const ready = /ready for connections/;
  return serve({ program: 'mariadbd', args, home, port, ready, halt: 'SIGKILL' });
}

async function startRedis({ fsync = false } = {}) {
  requirePrograms(['redis-server']);
  const [home, port] = [homeFor('redis'), await freePort()];
  const args = ['--bind', HOST, '--port', `${port}`, '--save', '', '--appendonly', 'yes'];
  args.push('--appendfsync', fsync ? 'always' : 'no');
  const ready = /Ready to accept/;
  return serve({ program: 'redis-server', args, home, port, ready, halt: 'SIGKILL' });
}

module.exports = { freePort, HOST, requirePrograms, startMySql, startPostgres, startRedis };
