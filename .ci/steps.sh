# What .ci/run and .ci/release share. Both start from a clean clone, on Debian.
set -euo pipefail
cd "$(dirname "$0")/.."

step() {
  printf '\n=== [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*"
  "$@"
}

install_programs() {
  local missing=()
  command -v redis-server >/dev/null || missing+=(redis-server)
  compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || missing+=(postgresql)
  [[ -x /usr/sbin/mariadbd ]] || missing+=(mariadb-server)
  # The integration tests compile two SQLite drivers.
  for tool in g++ make python3; do
    command -v "$tool" >/dev/null || missing+=("$tool")
  done
  ((${#missing[@]})) || return 0
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
}

# `npm ci` also builds the package. No later step has to.
install() {
  step install_programs &
  step npm ci --no-audit --no-fund
  wait $!
}

# These take Jest's patterns, and run the main suite without any.
jest_on_nest() {
  node .ci/install.mjs ".ci/nest-$1"
  NEST=$1 npx jest "${@:2}"
}

jest_on_node() {
  npx --yes --package "node@$1" --call "node --version && node node_modules/jest/bin/jest.js ${*:2}"
}
