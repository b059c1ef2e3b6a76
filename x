#!/usr/bin/env bash
# Runs, tests, builds and measures Memdeck, and first installs what that needs.
set -euo pipefail
readonly CALLED_FROM=$PWD
cd "$(dirname "${BASH_SOURCE[0]}")"

usage() {
  cat <<'TEXT'
Usage: ./x COMMAND

  run [FLAGS]    Build Memdeck and start its demo. FLAGS go to `memdeck serve`.
  test           Run the linters, the Rust tests and the browser tests.
  history [ROUNDS] [SEED]
                 Run the history checker for longer than `test` does: 10 rounds, a random seed.
  history --operations N [SEED]
                 Run its faults against a release build under a heavy load, for N operations.
  lint           Run the linters alone.
  released       Build the released version from git history, for the tests that run its gateway.
  build          Build target/release/memdeck.
  package        Build a tarball and a Debian package, in target/package/.
  try-installs [tarball|deb|cargo]...
                 Install each way outside the checkout, and run the main job in a browser.
  try-installs helm
                 Install, scale and upgrade the Helm chart, against a Kubernetes API server.
  schema [FLAGS] Test the REST API against its reference. FLAGS go to `schemathesis run`.
  bench [NAME]   Measure the release build. `./x bench --help` lists the names.

With MEMDECK_BIN set, history, package, try-installs and schema use that binary.
TEXT
}

readonly RELEASED=8a336315b28c0cff1f1284113a92d0405086229d
readonly WASM=wasm32-unknown-unknown
readonly OLDEST_NODE=20
readonly SCHEMATHESIS=4.32.5
readonly TARGET=${CARGO_TARGET_DIR:-$PWD/target}
OLDEST_RUST=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
readonly OLDEST_RUST
readonly CLIPPY_LOG=$TARGET/clippy.log
readonly OWN_TOOLS=$TARGET/tools/node_modules/.bin
export PATH="$OWN_TOOLS:$PATH:/usr/sbin:/sbin"
has_apt_lists=false

say() { printf '==> %s\n' "$*" >&2; }
fail() { printf 'x: %s\n' "$*" >&2; exit 1; }
has() { command -v "$1" >/dev/null; }

# ---- System packages -----------------------------------------------------------------------------

# Whether what the Debian package $1 provides is here, however it was installed.
provided() {
  case $1 in
    build-essential) has cc && has c++ ;;
    ca-certificates) ! has apt-get || [[ -s /etc/ssl/certs/ca-certificates.crt ]] ;;
    chromium) has_chromium ;;
    default-jdk-headless) has javac ;;
    dpkg-dev) ! has dpkg || has dpkg-shlibdeps ;;
    golang-github-bradfitz-gomemcache-dev) [[ -d /usr/share/gocode/src/github.com/bradfitz/gomemcache ]] ;;
    golang-go) has go ;;
    iproute2) has ip ;;
    libfaketime) compgen -G '/usr/lib/*/faketime/libfaketimeMT.so.1' || compgen -G '/usr/lib*/faketime/libfaketimeMT.so.1' ;;
    libmemcached-tools) has memccapable ;;
    libnss-wrapper | libsasl2-modules | php-illuminate-* | php-vlucas-phpdotenv) ! has dpkg || dpkg -s "$1" ;;
    libspymemcached-java) [[ -e /usr/share/java/spymemcached.jar ]] ;;
    nginx-light) has nginx ;;
    nodejs) has node ;;
    php-cli) has php ;;
    php-memcached) php --ri memcached ;;
    postgresql) has initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' ||
      compgen -G '/usr/pgsql-*/bin/initdb' || compgen -G '/opt/homebrew/opt/postgresql*/bin/initdb' ;;
    postgresql-client) has psql ;;
    prometheus) has promtool ;;
    python3-memcache) /usr/bin/python3 -c 'import memcache' ;;
    python3-pymemcache) /usr/bin/python3 -c 'import pymemcache' ;;
    python3-aiosmtpd) /usr/bin/python3 -c 'import aiosmtpd' ;;
    python3-venv) python3 -c 'import ensurepip' ;;
    ruby-activesupport) ruby -e 'require "active_support"' ;;
    ruby-dalli) ruby -e 'require "dalli"' ;;
    rustc-web | cargo-web | rust-web-* | rustfmt-web | lld-*) dpkg -s "$1" ;;
    *) has "$1" ;;
  esac >/dev/null 2>&1
}

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing.
need() {
  local package missing=()
  for package; do provided "$package" || missing+=("$package"); done
  ((${#missing[@]})) || return 0
  has apt-get || fail "install these with your package manager (the names are Debian's): ${missing[*]}"
  ((EUID == 0)) || has sudo || fail "there is no sudo. As root, run: apt-get install ${missing[*]}"
  say "Installing with apt-get: ${missing[*]}"
  if ! $has_apt_lists; then
    # One broken source of packages must not stop us from using the others.
    as_root apt-get update -qq || true
    has_apt_lists=true
  fi
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends --no-remove \
    -o DPkg::Lock::Timeout=300 "${missing[@]}" || fail "apt-get could not install: ${missing[*]}"
}

# ---- Rust ----------------------------------------------------------------------------------------

has_recent_rust() {
  local version
  version=$(rustc --version 2>/dev/null | cut -d' ' -f2) && has cargo &&
    printf '%s\n' "$OLDEST_RUST" "$version" | sort -CV
}

need_rust() {
  need build-essential ca-certificates
  has_recent_rust && return
  export PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
  has_recent_rust && return
  if has rustup; then
    # The default toolchain is the user's choice, and stays as it is.
    export RUSTUP_TOOLCHAIN=stable
    has_recent_rust && return
    say "Installing with rustup: stable Rust, as Memdeck needs $OLDEST_RUST or later"
    rustup toolchain install stable --profile minimal --no-self-update || true
  else
    need curl
    say "Installing with rustup, in ${CARGO_HOME:-$HOME/.cargo}: stable Rust"
    curl --proto '=https' --tlsv1.2 -fsS --connect-timeout 20 https://sh.rustup.rs |
      sh -s -- -y --profile minimal --no-modify-path || true
  fi
  hash -r
  has_recent_rust && return
  if is_debian; then
    export PATH="$OWN_TOOLS:/usr/bin:$PATH"
    need rustc-web cargo-web
  fi
  has_recent_rust || fail "install Rust $OLDEST_RUST or later: see https://rustup.rs"
}

is_debian() { grep -qsx 'ID=debian' /etc/os-release; }
uses_rustup() { has rustup && [[ $(rustc --print sysroot) == */toolchains/* ]]; }
has_wasm_target() { [[ -d $(rustc --target $WASM --print target-libdir) ]]; }

# server/build/bundle.rs chooses between the same two toolchains, in the same order.
need_wasm() {
  has_wasm_target && return
  provided rust-web-src && compgen -G '/usr/bin/wasm-ld-*' >/dev/null && return
  if uses_rustup; then
    say "Installing with rustup: the $WASM target"
    rustup target add $WASM && return
  fi
  is_debian || fail "install Rust's $WASM target. With rustup: rustup target add $WASM"
  say "Debian's Rust will build the browser bundle instead"
  need rustc-web cargo-web rust-web-src lld-22
}

need_rust_linters() {
  if ! { cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1; then
    if uses_rustup; then
      say "Installing with rustup: rustfmt clippy"
      rustup component add rustfmt clippy
    else
      need rustfmt-web rust-web-clippy
    fi
  fi
  has_wasm_target || need rust-web-clippy
}

# ---- Browser tests -------------------------------------------------------------------------------

need_node() {
  need nodejs npm
  if (($(node -p 'parseInt(process.versions.node)') < OLDEST_NODE)); then
    say "Installing with npm, in $TARGET/tools: Node.js 22, as this one is older than $OLDEST_NODE"
    # Debian's npm finds its modules only under Debian's Node.js.
    npm install --prefix "$TARGET/tools" --no-audit --no-fund node@22 npm@10
    hash -r
  fi
  if ! [[ end2end/node_modules/.package-lock.json -nt end2end/package-lock.json ]]; then
    say "Installing with npm: the packages of end2end/"
    (cd end2end && npm ci --no-audit --no-fund)
  fi
}

need_python_clients() {
  local venv=$TARGET/tools/python-clients
  cmp -s end2end/requirements.txt "$venv/requirements.txt" && return
  need python3-venv
  say "Installing with pip, in $venv: the packages of end2end/requirements.txt"
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --requirement end2end/requirements.txt
  cp end2end/requirements.txt "$venv"
}

has_chromium() {
  chromium --version || chromium-browser --version || google-chrome --version
} >/dev/null 2>&1

playwrights_chromium() {
  (cd end2end && node -p 'require("@playwright/test").chromium.executablePath()')
}

need_chromium() {
  if has_chromium || [[ -x $(playwrights_chromium) ]]; then
    return
  elif grep -qsE '^ID(_LIKE)?=.*ubuntu' /etc/os-release; then
    # Ubuntu's own is a snap, which does not run in a container.
    say "Installing with Playwright: Chromium and its libraries"
    (cd end2end && npx playwright install --with-deps chromium)
  else
    need chromium
  fi
}

# ---- Commands ------------------------------------------------------------------------------------

step() {
  say "[$((SECONDS / 60)) min] $*"
  "$@"
}

browser_clippy() {
  local flags=(--locked -p memdeck-app --features hydrate --target "$WASM" --target-dir "$TARGET/wasm")
  if has_wasm_target; then
    cargo clippy "${flags[@]}" -- -D warnings
  else
    PATH="/usr/bin:$PATH" CARGO=/usr/bin/cargo RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 \
      /usr/bin/cargo-clippy clippy -Zbuild-std=std,panic_abort "${flags[@]}" -- -D warnings
  fi
}

quick_lint() {
  need_rust
  need_wasm
  need_rust_linters
  need shellcheck
  need_node
  step shellcheck x .ci/run fuzz/api/run packaging/{pack,try,helm/try} packaging/debian/{postinst,prerm,postrm}
  step cargo fmt --all --check
  step cargo fmt --manifest-path fuzz/Cargo.toml --check
  step cargo run --locked --quiet -p memdeck-structure
  step npm --prefix end2end run lint
}

# Clippy is the type check too, once for each side of the app.
clippy() {
  step browser_clippy
  step cargo clippy --locked --workspace --all-targets -- -D warnings
  step cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir "$TARGET" -- -D warnings
}

lint() {
  quick_lint
  clippy
}

# Runs clippy at the lowest priority, in the time that tests spend waiting. `await_clippy` judges it.
start_clippy() {
  # A process group of its own, so that all of it can be ended with the script.
  set -m
  (
    renice -n 19 -p "$BASHPID" >/dev/null
    clippy
  ) </dev/null >"$CLIPPY_LOG" 2>&1 &
  clippy_job=$!
  set +m
  trap 'kill -- "-$clippy_job" 2>/dev/null || true' EXIT
}

await_clippy() {
  local status=0
  wait "$clippy_job" || status=$?
  trap - EXIT
  grep -vE '^ +(Checking|Compiling|Downloaded) ' "$CLIPPY_LOG" >&2
  ((status == 0)) || fail "clippy has failed"
}

# Builds target/debug/memdeck-released with no bundle, from the dependencies that the tests use.
released() {
  local source=$TARGET/released
  [[ -x $TARGET/debug/memdeck-released && -e $source/built-$RELEASED ]] && return
  need git
  need_rust
  git cat-file -e "$RELEASED^{commit}" 2>/dev/null ||
    fail "the tests need the released commit, $RELEASED. In a shallow clone, run: git fetch --unshallow"
  rm -rf "$source"
  mkdir -p "$source"
  git archive "$RELEASED" | tar -xm -C "$source"
  # Another version and another name keep its crates and its program apart from today's.
  sed -i.original 's/^version = "\(.*\)"$/version = "\1+released"/' "$source/Cargo.toml"
  printf '\n[[bin]]\nname = "memdeck-released"\npath = "src/main.rs"\n' >>"$source/server/Cargo.toml"
  # With a test to build, cargo gives the dependencies the features that `cargo test` does.
  touch "$source/server/tests/empty.rs"
  # So does a member that uses today's server. It is not built.
  mkdir -p "$source/crates/today/src"
  touch "$source/crates/today/src/lib.rs"
  printf '[package]\nname = "today"\nedition = "2024"\n[dependencies]\nmemdeck.path = "%s"\n' \
    "$PWD/server" >"$source/crates/today/Cargo.toml"
  MEMDECK_SKIP_BUNDLE=1 CARGO_INCREMENTAL=0 step cargo build --manifest-path "$source/Cargo.toml" \
    --target-dir "$TARGET" --workspace --bin memdeck-released --test empty
  touch "$source/built-$RELEASED"
}

run_tests() {
  unset MEMDECK_SKIP_BUNDLE MEMDECK_BIN
  need postgresql postgresql-client memcached nutcracker openssl libmemcached-tools \
    python3-pymemcache php-cli php-memcached libsasl2-modules ruby ruby-dalli \
    default-jdk-headless libspymemcached-java libnss-wrapper prometheus nginx-light dpkg-dev \
    libfaketime ruby-activesupport php-illuminate-cache php-illuminate-config \
    php-illuminate-container php-vlucas-phpdotenv
  need pgbouncer python3-aiosmtpd python3-memcache golang-go golang-github-bradfitz-gomemcache-dev
  need_python_clients
  need_node
  need_chromium
  quick_lint
  [[ ${MEMDECK_RELEASED_BIN:-} ]] || released
  # The whole workspace at once, so that each dependency is built with one set of features. This
  # also builds the server that the browser tests then use.
  step cargo test --locked --workspace --no-run
  start_clippy
  # Most tests wait for servers, so one more runs than there are cores.
  RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(getconf _NPROCESSORS_ONLN) + 1))} \
    step cargo test --locked --workspace --no-fail-fast
  MEMDECK_BIN=$(cd "$TARGET/debug" && pwd)/memdeck step npm --prefix end2end test
  await_clippy
  say "All passed, in $((SECONDS / 60)) min"
}

check_history() {
  local unit=rounds tests=(history:: -- --show-output)
  if [[ ${1:-} == --operations ]]; then
    shift
    unit=operations tests=(history::through_faults -- --nocapture)
    (($#)) || fail "--operations takes a number, such as: ./x history --operations 10000000"
  fi
  local count=${1:-10} seed=${2:-$RANDOM}
  [[ $# -le 2 && $count =~ ^[1-9][0-9]*$ && $seed =~ ^[0-9]+$ ]] ||
    fail "./x history takes a number of $unit and a seed, such as: ./x history 10 42"
  need postgresql memcached
  need_rust
  need_wasm
  if [[ $unit == operations || ${MEMDECK_BIN:-} ]]; then
    need_binary
    export MEMDECK_BIN=$binary
  fi
  say "$count $unit, from seed $seed"
  export HISTORY_SEED=$seed
  if [[ $unit == rounds ]]; then export HISTORY_ROUNDS=$count; else export HISTORY_OPERATIONS=$count; fi
  step cargo test --locked --workspace --test memdeck "${tests[@]}"
  say "Nothing was found, in $((SECONDS / 60)) min"
}

build() {
  unset MEMDECK_SKIP_BUNDLE
  need_rust
  need_wasm
  [[ -e $TARGET/release/memdeck ]] ||
    say "The first build takes some minutes, and is silent while it makes the browser bundle"
  # Always these packages, so that `bench` finds the dependencies built with the features it needs.
  step cargo build --locked --release -p memdeck -p memdeck-bench -p memdeck-client --bin memdeck "$@"
}

# Sets `binary` to MEMDECK_BIN, or else to a release build.
need_binary() {
  [[ ${MEMDECK_BIN:-} ]] || build
  binary=${MEMDECK_BIN:-$TARGET/release/memdeck}
  [[ -z ${MEMDECK_BIN:-} || $binary == /* ]] || binary=$CALLED_FROM/$binary
  [[ -f $binary && -x $binary ]] || fail "$binary is not a program"
}

package() {
  need dpkg-dev
  need_binary
  rm -rf "$TARGET/package"
  step packaging/pack "$binary" "$TARGET/package"
}

try_helm() {
  local program missing=() kubernetes=$TARGET/tools/kubernetes
  local packages=(kubernetes-server kubernetes-client kubernetes-helm etcd)
  export PATH="$PATH:$kubernetes/bin"
  for program in kube-apiserver kube-controller-manager kubectl helm etcd; do
    has $program || missing+=("$program")
  done
  if ((${#missing[@]})); then
    has micromamba || fail "put these on PATH: ${missing[*]}. Or install micromamba, which fetches them from conda-forge"
    say "Installing with micromamba, in $kubernetes: ${packages[*]}"
    micromamba create --yes --quiet --prefix "$kubernetes" --override-channels --channel conda-forge "${packages[@]}"
  fi
  need postgresql memcached iproute2 openssl python3
  need_binary
  step packaging/helm/try "$binary"
}

try_installs() {
  local way ways=("$@")
  if [[ $* == helm ]]; then
    try_helm
    return
  fi
  (($#)) || ways=(tarball deb cargo)
  for way in "${ways[@]}"; do
    [[ $way =~ ^(tarball|deb|cargo)$ ]] || fail "./x try-installs takes tarball, deb and cargo, or helm alone, not $way"
  done
  need postgresql memcached python3-pymemcache git
  need_node
  need_chromium
  if [[ ${ways[*]} =~ tarball|deb ]]; then package; fi
  if [[ ${ways[*]} =~ cargo ]]; then
    need_rust
    need_wasm
  fi
  for way in "${ways[@]}"; do step packaging/try "$way" "$TARGET/package"; done
}

check_schema() {
  local venv=${SCHEMATHESIS_VENV:-$TARGET/tools/schemathesis}
  need postgresql memcached iproute2
  if ! [[ -x $venv/bin/schemathesis ]]; then
    need python3-venv
    say "Installing with pip, in $venv: schemathesis"
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet "schemathesis==$SCHEMATHESIS"
  fi
  need_binary
  step fuzz/api/run "$binary" "$venv/bin/schemathesis" "$@"
}

command=${1:-}
shift || true
case $command in
  run)
    need postgresql memcached
    build
    exec "$TARGET/release/memdeck" serve --demo "$@"
    ;;
  test | lint | released | build | package)
    (($# == 0)) || fail "./x $command takes no arguments"
    if [[ $command == test ]]; then run_tests; else "$command"; fi
    ;;
  try-installs) try_installs "$@" ;;
  schema) check_schema "$@" ;;
  history) check_history "$@" ;;
  bench)
    need postgresql postgresql-client memcached nutcracker libmemcached-tools
    build --bin memdeck-bench --example shop
    exec "$TARGET/release/memdeck-bench" "$@"
    ;;
  help | -h | --help) usage ;;
  *)
    usage >&2
    exit 2
    ;;
esac
