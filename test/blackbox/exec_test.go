package blackbox

import (
	"crypto/sha256"
	"fmt"
	"os"
	"strings"
	"testing"

	"imp/test/testbed"
)

func TestJobRunsAsItsSigner(t *testing.T) {
	site(t)
	status := run(t, shell("pwd; cat /proc/self/status"), request(t)).OK(t)
	contains(t, "\n"+status, "\n/\n", "Uid:\t61002\t61002\t61002\t61002\n", "Gid:\t61002\t61002\t61002\t61002\n",
		"Groups:\t61002 61011 61012 \n", "CapPrm:\t0000000000000000", "CapEff:\t0000000000000000")
	run(t, impExec(probe, "regain", "61001"), request(t)).OK(t)
}

func TestIdentityComesFromNSS(t *testing.T) {
	site(t)
	groups, want := "carol:x:62000:\n", "62000"
	for id := 63000; id < 63700; id++ { // more than a first buffer holds
		groups, want = groups+fmt.Sprintf("g%d:x:%d:carol\n", id, id), want+fmt.Sprint(" ", id)
	}
	write(t, "/var/lib/extrausers/passwd", "carol:x:62000:62000:"+strings.Repeat("long ", 600)+":/:/bin/sh\n", 0o644)
	write(t, "/var/lib/extrausers/group", groups, 0o644)
	write(t, "/etc/nsswitch.conf", "passwd: files extrausers\ngroup: files extrausers\n", 0o644)
	j := testbed.User{ID: 62000}.Sign(t, "")
	equal(t, run(t, shell("id -un; id -G"), testbed.Input(j)).OK(t), "carol\n"+want+"\n")
}

func TestTheTwoHalves(t *testing.T) {
	ours(t)
	site(t)
	j := start(t, shell(greet+"; kill -0 $PPID 2>/dev/null || echo denied; exec cat"))
	equal(t, j.line(), "denied") // or flux-shell would trust its broker
	front, _ := describe(j.front)
	monitor, _ := describe(j.monitor)
	equal(t, front.uids, [4]uint32{owner.ID, owner.ID, owner.ID, owner.ID})
	contains(t, read(fmt.Sprintf("/proc/%d/status", j.front)), "CapPrm:\t0000000000000000")
	equal(t, monitor.uids, [4]uint32{owner.ID, 0, 0, 0})
	equal(t, monitor.parent, j.front)
}

func TestExitStatusIsTheShells(t *testing.T) {
	site(t)
	for _, code := range []int{0, 1, 42, 127, 255} {
		r := run(t, shell(fmt.Sprint("exit ", code)), request(t))
		equal(t, r.Status.ExitStatus(), code)
		equal(t, r.Stderr, "")
	}
	run(t, impExec("/run/tmp/shell", "x"), request(t)).Failed(t, 127, "/run/tmp/shell: No such file or directory")
	write(t, "/run/tmp/shell", "#!/bin/sh\n", 0o700) // root could, the guest cannot
	run(t, impExec("/run/tmp/shell", "x"), request(t)).Failed(t, 126, "/run/tmp/shell: Permission denied")
}

func TestShellWithoutASlashIgnoresTheOwnersPath(t *testing.T) {
	ours(t)
	site(t)
	dir := testbed.TempDir(t)
	write(t, dir+"/id", "#!/bin/sh\necho the owner chose this\n", 0o755)
	equal(t, run(t, withEnv(impExec("id", "-un"), "PATH="+dir), request(t)).OK(t), "alice\n")
}

func TestHelper(t *testing.T) {
	site(t)
	dir := testbed.TempDir(t)
	write(t, dir+"/input", request(t), 0o644)
	write(t, dir+"/helper", `#!/bin/sh
echo "$(id -u) $(id -ru) $# $1 $2 $(($(ps -o sid= $$) - $$))" >&2
cat `+dir+"/input\n", 0o755)
	cmd := withEnv(shell("id -un; cat"), "PATH="+dir+":/usr/bin:/bin", "FLUX_IMP_EXEC_HELPER= helper \t one  two ")
	r := run(t, cmd, "for the job")
	equal(t, r.OK(t), "alice\nfor the job")
	equal(t, r.Stderr, "61001 61001 2 one two 0\n")
}

func TestFaultyHelperRefuses(t *testing.T) {
	site(t)
	failing := write(t, testbed.TempDir(t)+"/failing", "#!/bin/sh\necho '"+request(t)+"'\n$@\n", 0o755)
	for helper, phrase := range map[string]string{
		"":                        "FLUX_IMP_EXEC_HELPER is empty",
		"true":                    "invalid json input",
		failing + " exit 3":       "failed",
		failing + " kill -KILL 0": "failed",
	} {
		run(t, withEnv(shell("echo ran"), "FLUX_IMP_EXEC_HELPER="+helper), request(t)).Refused(t, phrase)
	}
	ours(t)
	run(t, withEnv(shell("echo ran"), "FLUX_IMP_EXEC_HELPER=nosuch x"), "").Refused(t, "imp: popen: nosuch: No such file")
	run(t, withEnv(shell("echo ran"), "FLUX_IMP_EXEC_HELPER= \t"), "").Refused(t, "is empty")
	run(t, withEnv(shell("echo ran"), "FLUX_IMP_EXEC_HELPER=yes"), "").Refused(t, "16 MiB")
}

func TestFormsOfInput(t *testing.T) {
	site(t)
	j := guest.Sign(t, "???>>>???") // its base64 has a slash
	for _, input := range []string{
		" {\r\n\t\"J\" : \"" + j + "\"\n}\r\n",
		`{"R": {"J": "x", "list": [1, "\"", {}]}, "J": "` + j + `", "j": 1}`,
		`{"options": {}, "J": "` + j + `"}`,
		`{"J": "` + j + `", "options": {"DevicePolicy": "auto", "DeviceAllow": [], "Future": 1}}`,
		`{"\u004a": "` + strings.ReplaceAll(j, "/", `\/`) + `"}`,
	} {
		launches(t, input)
	}
}

func TestSizeLimit(t *testing.T) {
	ours(t)
	site(t)
	j := guest.Sign(t, strings.Repeat("x", 16<<20))
	got := run(t, shell("sha256sum <&$FLUX_IMP_REQUEST_FD"), testbed.Input(j)).OK(t)
	equal(t, got, fmt.Sprintf("%x  -\n", sha256.Sum256([]byte(j))))

	launch(t, testbed.Input(strings.Replace(j, "eA==.", "eHg=.", 1))).Refused(t, "limit of 16 MiB")
	run(t, guest.Command(testbed.Client, "sign"), strings.Repeat("x", 16<<20+1)).Refused(t, "limit of 16 MiB")
	endless, err := os.Open("/dev/zero")
	must(t, err)
	defer endless.Close()
	cmd := shell("echo ran")
	cmd.Stdin = endless
	run(t, cmd, "").Refused(t, "16 MiB")
}

func TestShellGetsTheVerifiedJSealed(t *testing.T) {
	ours(t)
	site(t)
	j := guest.Sign(t, "job")
	script := `fd=$FLUX_IMP_REQUEST_FD; { printf x >&$fd || printf x > /proc/self/fd/$fd || echo sealed; } 2>/dev/null; cat <&$fd`
	equal(t, run(t, withEnv(shell(script), "FLUX_IMP_REQUEST_FD=0"), testbed.Input(j)).OK(t), "sealed\n"+j)
}

func TestWhoamiAndVersion(t *testing.T) {
	site(t)
	contains(t, run(t, owner.Command(imp, "whoami"), "").OK(t),
		"flux-imp: privileged: uid=61001 euid=0 gid=61001 egid=61001\n",
		"flux-imp: unprivileged: uid=61001 euid=61001 gid=61001 egid=61001\n")
	contains(t, run(t, other.Command(imp, "version"), "").OK(t), "flux-imp v", "\n+pam")

	ours(t)
	write(t, execFile, "bad =", 0o644)
	for _, command := range []string{"whoami", "version"} {
		run(t, owner.Command(imp, command), "").Refused(t, "flux-imp: loading config: "+execFile+": 1: syntax error")
	}
	for _, user := range []testbed.User{owner, testbed.Root} {
		equal(t, run(t, user.Command(testbed.Imp, "--version"), "").OK(t)[:5], "imp v")
		contains(t, run(t, user.Command(imp, "--help"), "").OK(t), "flux-imp exec SHELL ARG...", "flux-imp run NAME")
		contains(t, run(t, user.Command(testbed.Imp, "run", "--help"), "").OK(t), "Example:\n  imp run prolog")
	}
}

func TestUsageMistakes(t *testing.T) {
	site(t)
	run(t, owner.Command(imp), "").Refused(t, "command required")
	run(t, owner.Command(imp, "monitor"), "").Refused(t, "IMP command: monitor")
	run(t, impExec("/bin/sh"), request(t)).Refused(t, "missing arguments")
	run(t, owner.Command(imp, "run"), "").Refused(t, "run: ")
}

func TestPlainRootIsRefused(t *testing.T) {
	site(t)
	write(t, execFile, "[exec]\nallowed-users = [\"root\"]\nallowed-shells = [\"id\"]\n", 0o644)
	run(t, testbed.Root.Command(imp, "exec", "id", "-un"), request(t)).Refused(t, "efusing to run as root")
}

func TestSudo(t *testing.T) {
	site(t)
	sudo := func(user string) testbed.Result {
		return run(t, withEnv(testbed.Root.Command(imp, "exec", "id", "-un"), "SUDO_USER="+user), request(t))
	}
	sudo("flux").Refused(t, "sudo support not enabled")
	write(t, "/etc/flux/imp/conf.d/sudo.toml", "allow-sudo = true\n", 0o644)
	equal(t, sudo("flux").OK(t), "alice\n")
	sudo("root").Refused(t, "efusing to run as root")
	sudo("#-1").Refused(t)
	// Only root's SUDO_USER counts.
	equal(t, run(t, withEnv(other.Command(imp, "exec", "id", "-un"), "SUDO_USER=flux"), request(t)).Stdout, "")
}

func TestWithoutSetuid(t *testing.T) {
	site(t)
	plain := write(t, testbed.TempDir(t)+"/flux-imp", read(installed()), 0o755)
	run(t, owner.Command(plain, "exec", "id", "-un"), request(t)).Refused(t, "IMP not installed setuid")
	site(t, "allow-unprivileged-exec = true")
	r := run(t, owner.Command(plain, "exec", "id", "-un"), request(t))
	equal(t, r.OK(t), "flux\n")
	contains(t, r.Stderr, "without privilege")
}
