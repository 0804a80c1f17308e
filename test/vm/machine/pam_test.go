package machine

import (
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

// withPAM is site with the package's example of a PAM stack, and these lines
// after it. It returns a log of the sessions' steps.
func withPAM(t *testing.T, lines string, more ...string) (log string) {
	t.Helper()
	site(t, append([]string{"pam-support = true"}, more...)...)
	dir := tb.TempDir(t)
	logger := tb.WriteFile(t, dir+"/logger", "#!/bin/sh\necho $PAM_TYPE >>"+dir+"/log\n", 0o755)
	tb.WriteFile(t, "/etc/pam.d/flux", read("/usr/share/imp/flux.pam")+lines+"\nsession required pam_exec.so seteuid "+logger+"\n", 0o644)
	return dir + "/log"
}

// confinedIfPossible returns a job with a device policy, where the kernel can enforce one.
func confinedIfPossible(t *testing.T) *job {
	t.Helper()
	if !unified() {
		return startShell(t, request(t, alice))
	}
	j := startShell(t, confined(t))
	j.isConfined()
	return j
}

func TestPAMSystemd(t *testing.T) {
	log := withPAM(t, "session required pam_systemd.so")
	t.Cleanup(func() { root(t, "systemctl stop user-61002.slice") })
	j := confinedIfPossible(t)
	const inSession = `loginctl list-sessions --no-legend | awk '$3 == "alice" { print $1 }' | xargs -r loginctl show-session | grep -x Service=flux`
	root(t, inSession)
	expect(t, j.ask("stat -c %U /run/user/61002"), "alice")
	daemon := j.ask("(setsid sleep 6000 >/dev/null 2>&1 & echo $!)")
	j.stdin.Close()
	await(t, "systemctl is-active "+j.unit+" | grep deactivating")
	expect(t, read(log), "open_session\n")
	root(t, "kill -0 "+daemon+"; systemctl kill --kill-who=main --signal=USR1 "+j.unit)
	j.exits(0)
	lastRecord(t, record.End)
	expect(t, read(log), "open_session\nclose_session\n")
	await(t, "[ ! -e /proc/"+daemon+" ] && ! "+inSession)
}

// polyinstantiate has pam_namespace give each user a folder of their own in place of dir.
func polyinstantiate(t *testing.T, dir string) (stack string) {
	t.Helper()
	change(t, "mkdir -p -m 1777 "+dir+"; mkdir -m 0 /instances", "rm -rf /instances")
	tb.WriteFile(t, "/etc/security/namespace.conf", dir+" /instances/ user root\n", 0o644)
	return "session required pam_namespace.so"
}

func TestPAMNamespace(t *testing.T) {
	withPAM(t, polyinstantiate(t, "/poly"))
	j := confinedIfPossible(t)
	j.ask("echo mine >/poly/f")
	expect(t, read("/instances/alice/f")+read("/poly/f"), "mine\n")
	expect(t, launch(t, sign(t, bob, ""), "ls -A /poly").OK(t), "")
	j.exits(0)
}

func TestPAMNamespaceWithPrivateFolders(t *testing.T) {
	withPAM(t, polyinstantiate(t, "/poly"), privateTable)
	j := confinedIfPossible(t)
	j.ask("echo user >/poly/f; echo job >/tmp/f")
	expect(t, launch(t, sign(t, alice, ""), "cat /poly/f; ls -A /tmp").OK(t), "user\n")
	expect(t, j.ask("cat /tmp/f"), "job")
	j.exits(0)
	await(t, noPrivateFolders)
}

// pam_namespace would give all of a user's jobs one /tmp, and keep its files.
func TestPAMNamespaceOnAPrivateFolder(t *testing.T) {
	withPAM(t, polyinstantiate(t, "/tmp"), privateTable)
	j := startShell(t, request(t, alice))
	expect(t, j.ask("echo job >/tmp/f; cat /tmp/f"), "job")
	expect(t, launch(t, sign(t, alice, ""), "ls /tmp").OK(t), "")
	j.exits(0)
	await(t, noPrivateFolders+` && [ -z "$(find /instances -name f)" ]`)
}
