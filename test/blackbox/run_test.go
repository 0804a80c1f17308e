package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"imp/test/testbed"
)

// withCommand configures [run.prolog] as script, and returns its path.
func withCommand(t *testing.T, script string, more ...string) string {
	path := write(t, testbed.TempDir(t)+"/prolog", "#!/bin/sh\n"+script+"\n", 0o700)
	site(t, append([]string{fmt.Sprintf("[run.prolog]\npath = %q\nallowed-users = [\"flux\"]", path)}, more...)...)
	return path
}

func impRun(name string) *exec.Cmd { return owner.Command(imp, "run", name) }

func TestRunAsRoot(t *testing.T) {
	path := withCommand(t, `id -u; id -ru; echo $# $(($(ps -o pgid= $$) - $$)) $PWD; id -G; umask; exit 3`)
	r := run(t, after("umask 0", owner.Command(imp, "run", "prolog", "ignored")), "")
	equal(t, r.Status.ExitStatus(), 3)
	contains(t, r.Stdout, "0\n0\n0 0 /\n")

	ours(t)
	equal(t, r.Stdout, "0\n0\n0 0 /\n0\n0022\n") // none of the owner's groups or umask
	end := lastRecord(t)
	equal(t, fmt.Sprint(events(t), end.Command, end.Name, end.Shell, *end.Exit), fmt.Sprint("start end", "run", "prolog", path, 3))
}

func TestCallerCannotHobbleARootCommand(t *testing.T) {
	ours(t)
	withCommand(t, `head -c 200000 /dev/zero > ${0%/*}/out; wc -c < ${0%/*}/out; umask; test -e /dev/fd/9 || echo closed; test $(ulimit -n) -gt 1000`)
	equal(t, run(t, after("ulimit -Sf 100 -Sn 20; umask 777; exec 9</dev/null", impRun("prolog")), "").OK(t), "200000\n0022\nclosed\n")
	// Root in a container cannot raise a hard limit.
	if r := run(t, after("ulimit -f 100", impRun("prolog")), ""); r.Stdout != "200000\n0022\nclosed\n" {
		r.Refused(t, "hard limit on file size")
	}
}

func TestRunEnvironment(t *testing.T) {
	withCommand(t, `tr '\0' '\n' < /proc/$$/environ | LC_ALL=C sort`, `allowed-environment = ["A_*", "EXACT", "[!x]Y?", "PATH", "HOME", "FLUX_*"]`)
	cmd := withEnv(impRun("prolog"), "A_1=a b", "EXACT=", "EXACTLY=no", "aY1=1", "xY1=no", "BASH_ENV=no",
		"FLUX_JOB_ID=7", "FLUX_OWNER_USERID=0", "HOME=/no", "USER=no", "PATH=/no")
	equal(t, run(t, cmd, "").OK(t),
		"A_1=a b\nEXACT=\nFLUX_JOB_ID=7\nFLUX_OWNER_USERID=61001\nHOME=/root\nPATH=/usr/sbin:/usr/bin:/sbin:/bin\nUSER=root\naY1=1\n")

	ours(t)
	withCommand(t, `echo $FLUX_JOB_ID $FLUX_JOB_USERID $FLUX_URI`)
	equal(t, run(t, withEnv(impRun("prolog"), "FLUX_JOB_ID=7", "FLUX_JOB_USERID=8", "FLUX_URI=no"), "").OK(t), "7 8\n")
}

func TestRunRefusals(t *testing.T) {
	dir := testbed.TempDir(t)
	var tables []string
	for name, path := range map[string]string{"relative": "prolog", "absent": dir + "/absent", "link": dir + "/link",
		"writable": dir + "/writable", "theirs": dir + "/theirs", "deep": dir + "/open/sub/script"} {
		tables = append(tables, fmt.Sprintf("[run.%s]\npath = %q\nallowed-users = [\"flux\"]", name, path))
	}
	good := withCommand(t, "echo ran", append(tables, "[run.nopath]\nallowed-users = [\"flux\"]")...)
	for _, name := range []string{"writable", "theirs", "open/sub/script"} {
		write(t, dir+"/"+name, read(good), 0o755)
	}
	must(t, os.Symlink(good, dir+"/link"))
	must(t, os.Lchown(dir+"/link", int(owner.ID), 0))
	must(t, os.Chmod(dir+"/writable", 0o757))
	must(t, os.Chmod(dir+"/open", 0o777))
	must(t, os.Chown(dir+"/theirs", int(owner.ID), 0))

	equal(t, run(t, impRun("prolog"), "").OK(t), "ran\n")
	run(t, other.Command(imp, "run", "prolog"), "").Refused(t, "permission denied")
	for name, phrase := range map[string]string{"nosuch": "no configuration found", "nopath": "path is missing or invalid",
		"relative": "path is missing or invalid", "absent": "o such file",
		"writable": "bad file permissions", "theirs": "insecure file ownership"} {
		run(t, impRun(name), "").Refused(t, phrase)
	}
	ours(t)
	run(t, impRun("link"), "").Refused(t, "insecure file ownership")
	run(t, impRun("deep"), "").Refused(t, dir+"/open has bad file permissions")
}

func TestRunIsSupervised(t *testing.T) {
	ours(t)
	withCommand(t, greet+"; (setsid sh -c 'echo $$; exec sleep 600' &) | head -n1; sleep 600 & echo $!; wait")
	for _, sig := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGTERM} {
		j := begin(t, testbed.NewCgroup(t, "broker").Place(impRun("prolog"))).greeted()
		daemon, child := j.number(), j.number()
		signal(t, j.front, sig)
		equal(t, j.wait().Signaled(), true)
		ends(t, child) // TERM goes to the whole process group
		equal(t, alive(daemon), sig == syscall.SIGTERM)
	}
}
