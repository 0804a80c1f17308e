package packaging

import (
	"slices"
	"strings"
	"testing"

	. "imp/test/testbed"
)

// readersMachine precedes the README's commands. It keeps their files from the
// host. The targets that build a testbed of their own are only shown to exist.
const readersMachine = `
goroot=$(go env GOROOT); mkdir $LAYERS/go; mount --bind $goroot $LAYERS/go # an overlay hides the mounts below it
for dir in /usr /tmp /var/cache; do
	layer=$(mktemp -d "$LAYERS/XXXXXX"); mkdir -m $(stat -c %a $dir) $layer/upper $layer/work
	mount -t overlay overlay -o lowerdir=$dir,upperdir=$layer/upper,workdir=$layer/work $dir
done
mkdir -p $goroot; mount --bind $LAYERS/go $goroot
for dir in /etc /var/lib/dpkg; do cp -a $dir $LAYERS; mount --bind $LAYERS/${dir##*/} $dir; done
for dir in /var/log /var/lib/imp /var/lib/apt; do mount -t tmpfs -o mode=755 tmpfs $dir; done
rm -rf /etc/flux /etc/logrotate.d/imp /usr/local/bin/imp /usr/local/bin/imp-client
echo 'DPkg::Options:: "--no-triggers"; APT::Get::Assume-Yes "true";' > /etc/apt/apt.conf.d/99readme
PATH=/usr/local/bin:$PATH
make() { case $1 in demo|test|packagetest|vmtest|lint|bench|soak|fuzz) command make -n "$@" >/dev/null ;; *) command make "$@" ;; esac; }
set -x
`

// commandsUnder returns the blocks of shell commands between a page's heading and the next.
func commandsUnder(t *testing.T, page, heading string) []string {
	t.Helper()
	_, section, _ := strings.Cut(ReadFile(t, Checkout()+"/"+page), heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	blocks := FirstGroups("(?s)```sh\n(.*?)```", section)
	if len(blocks) == 0 {
		t.Fatalf("%s has no commands under %q", page, heading)
	}
	return blocks
}

// The README's commands install a package, and install.md has the other way. Each then runs a first job.
func TestREADMECommands(t *testing.T) {
	readme := commandsUnder(t, "README.md", "# imp")
	install := commandsUnder(t, "docs/install.md", "## Build and install")
	fromCheckout := install[len(install)-1]
	blocks := slices.Concat(readme, []string{fromCheckout}, commandsUnder(t, "docs/without-flux.md", "## Run a job"))
	// Go's settings pass, so that a make under sudo finds the same caches.
	WriteFile(t, "/etc/sudoers.d/readme", "Defaults env_keep += \"GO*\"\nDefaults !fqdn\n", 0o440)
	for _, way := range []struct{ name, otherWay, prefix string }{
		{"install", "apt install", "/usr/local"},
		{"deb", "make install", "/usr"},
	} {
		t.Run(way.name, func(t *testing.T) {
			steps := slices.DeleteFunc(slices.Clone(blocks), func(block string) bool { return strings.Contains(block, way.otherWay) })
			if len(steps) != len(blocks)-1 {
				t.Fatalf("want one block with %q in %q", way.otherWay, blocks)
			}
			clone, env := cloneCheckout(t)
			script := WriteFile(t, clone+".sh", readersMachine+strings.Join(steps, ""), 0o644)
			output := Build(t, clone, "unshare --mount bash -euo pipefail "+script, append(env, "LAYERS="+TempDir(t))...)
			RequireAll(t, output, "+ make test", "faults: 0, warnings: 0", "uid=61002(alice)", "exec "+way.prefix+"/libexec/imp/imp-shell")
		})
	}
}
