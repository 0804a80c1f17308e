package machine

import (
	"testing"

	tb "imp/test/testbed"
)

// automount has autofs mount /sw, and each folder below /net, from /export on first use.
func automount(t *testing.T) {
	t.Helper()
	tb.WriteFile(t, "/etc/auto.master", "/- /etc/auto.direct\n/net /etc/auto.homes\n", 0o644)
	tb.WriteFile(t, "/etc/auto.direct", "/sw -fstype=bind :/export/sw\n", 0o644)
	tb.WriteFile(t, "/etc/auto.homes", "* -fstype=bind :/export/&\n", 0o644)
	change(t, "systemctl start autofs", "systemctl stop autofs; rm -rf /export")
	await(t, "[ $(grep -c -E ' /(sw|net) autofs ' /proc/mounts) = 2 ]")
}

func TestRunPathThatIsNotYetMounted(t *testing.T) {
	for _, dir := range []string{"/sw", "/net/sw"} {
		t.Run(dir[1:], func(t *testing.T) {
			site(t, "[run.prolog]\nallowed-users = [\"flux\"]\npath = \""+dir+"/prolog\"")
			automount(t)
			tb.WriteFile(t, "/export/sw/prolog", "#!/bin/sh\nid -un\n", 0o755)
			expect(t, root(t, "grep -c 'sw ext4' /proc/mounts || true"), "0")
			expect(t, as(t, tb.Owner, imp+" run prolog"), "root")
		})
	}
}

func TestHomeMountedAfterAPrivateJobStarted(t *testing.T) {
	site(t, privateTable)
	automount(t)
	tb.WriteFile(t, "/export/alice/data", "first\n", 0o644)
	tb.WriteFile(t, "/export/bob/data", "second\n", 0o644)
	j := startShell(t, request(t, alice))
	expect(t, j.ask("grep -c ' /net/' /proc/mounts"), "0")
	expect(t, j.ask("cat /net/alice/data"), "first") // mounted for the job
	root(t, "cat /net/bob/data")                     // and for someone else
	expect(t, j.ask("grep -c ' /net/' /proc/mounts; cat /net/bob/data"), "2\nsecond")
	j.exits(0)
}
