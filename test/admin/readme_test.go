package admin

import (
	"strings"
	"testing"

	. "imp/test/testbed"
)

// readersMachine precedes the README's commands. It keeps their files from the
// host. The targets that build a testbed of their own are only shown to exist.
const readersMachine = `
goroot=$(go env GOROOT); mkdir $LAYERS/go; mount --bind $goroot $LAYERS/go # an overlay hides the mounts below it
for dir in /usr/local /tmp; do
	layer=$(mktemp -d "$LAYERS/XXXXXX"); mkdir -m $(stat -c %a $dir) $layer/upper $layer/work
	mount -t overlay overlay -o lowerdir=$dir,upperdir=$layer/upper,workdir=$layer/work $dir
done
mount --bind $LAYERS/go $goroot
PATH=/usr/local/bin:$PATH
make() { case $1 in demo|test|lint|bench|soak|fuzz) command make -n "$@" >/dev/null ;; *) command make "$@" ;; esac; }
set -x
`

func TestREADMECommands(t *testing.T) {
	blocks := firstGroups("(?s)```sh\n(.*?)```", read(t, Checkout()+"/README.md"))
	clone, env := cloneCheckout(t)
	Configure(t, read(t, ConfigFile))
	// Go's settings pass, so that a make under sudo finds the same caches.
	WriteFile(t, "/etc/sudoers.d/readme", "Defaults env_keep += \"GO*\"\nDefaults !fqdn\n", 0o440)
	script := WriteFile(t, clone+".sh", readersMachine+strings.Join(blocks, ""), 0o644)
	output := build(t, clone, "unshare --mount bash -euo pipefail "+script, append(env, "LAYERS="+TempDir(t))...)
	requireAll(t, output, "+ make test", "faults: 0, warnings: 0", "uid=61002(alice)", "exec /usr/local/libexec/imp/imp-shell")
}
