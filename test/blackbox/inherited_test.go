package blackbox

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"imp/test/testbed"
)

// startRaw runs the IMP with arguments and an environment that os/exec would tidy up.
func startRaw(t *testing.T, args, env []string) testbed.Result {
	dir := testbed.TempDir(t)
	write(t, dir+"/0", request(t), 0o644)
	attr := &os.ProcAttr{Env: env, Sys: owner.Command("").SysProcAttr}
	for fd := range 3 {
		file, err := os.OpenFile(fmt.Sprint(dir, "/", fd), os.O_RDWR|os.O_CREATE, 0o600)
		must(t, err)
		defer file.Close()
		attr.Files = append(attr.Files, file)
	}
	p, err := os.StartProcess(imp, args, attr)
	must(t, err)
	state, err := p.Wait()
	must(t, err)
	return testbed.Result{Stdout: read(dir + "/1"), Stderr: read(dir + "/2"), Status: state.Sys().(syscall.WaitStatus)}
}

func TestEmptyArgv(t *testing.T) {
	ours(t)
	site(t)
	startRaw(t, []string{}, []string{"exec", "id", "-un"}).Refused(t, "empty argument list")
}

func TestProgramNameIsNotEchoed(t *testing.T) {
	ours(t)
	site(t)
	equal(t, startRaw(t, []string{"%n%s\x1b[2J"}, []string{}).Stderr, "imp: command required; hint: imp --help\n")
}

func TestArgumentsAndEnvironmentPassByteForByte(t *testing.T) {
	ours(t)
	site(t)
	args := []string{"", "a b", "\xff\n", `\`, "--help", strings.Repeat("x", 100000)}
	env := []string{"B=2", "A=1", "A=again", "no equals", "=x", "E=\xff\n", "GOTRACEBACK=crash", "GOMAXPROCS=9", "TZ=:/etc/shadow"}
	for _, env := range [][]string{env, {}} {
		_, got, _ := strings.Cut(startRaw(t, append([]string{imp, "exec", probe, "echo"}, args...), env).OK(t), "\n")
		got, _, _ = strings.Cut(got, "FLUX_IMP_REQUEST_FD=")
		equal(t, got, strings.Join(args, "\x00")+"\x00\n"+strings.Join(append(env, ""), "\x00"))
	}
}

func TestLoaderVariablesDoNotReachTheShell(t *testing.T) {
	site(t)
	cmd := withEnv(impExec(probe, "echo"), "LD_PRELOAD=/x.so", "LD_LIBRARY_PATH=/x", "GCONV_PATH=/x", "KEPT=1")
	got := run(t, cmd, request(t)).OK(t)
	lacks(t, got, "/x")
	contains(t, got, "KEPT=1")
}

func TestGoVariablesAreIgnored(t *testing.T) {
	ours(t)
	site(t)
	r := run(t, withEnv(shell("id -un"), "GODEBUG=inittrace=1,gctrace=1,schedtrace=1,fips140=bogus", "GOGC=1", "GOMEMLIMIT=bogus", "TZ=XXX+12"), request(t))
	equal(t, r.OK(t)+r.Stderr, "alice\n")
	equal(t, lastRecord(t).Time.Location().String(), "UTC")
}

func TestDescriptorsPassAndNoneLeaks(t *testing.T) {
	ours(t)
	withPAM(t)
	input := `{"J": "` + guest.Sign(t, "", "--once") + `", "options": {"DevicePolicy": "closed"}}`
	cmd := testbed.NewCgroup(t, "broker").Place(after("exec 3</etc/passwd 4</etc/group 200</dev/zero", shell(greet+"; exec cat")))
	j := begin(t, byHelper(t, cmd, input)).greeted()
	open := map[string]string{}
	eventually(t, "the shell holds just these", func() bool {
		clear(open)
		entries, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", j.shell))
		for _, e := range entries {
			target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%s", j.shell, e.Name()))
			open[target] = e.Name()
		}
		return len(entries) == 7
	})
	equal(t, open["/etc/passwd"]+" "+open["/etc/group"]+" "+open["/dev/zero"], "3 4 200")
	equal(t, open["/memfd:J (deleted)"] != "", true)
}

func TestClosedStandardDescriptors(t *testing.T) {
	ours(t)
	site(t)
	const out = "/run/home/alice/fds"
	defer os.Remove(out)
	script := "x=$(readlink /proc/$$/fd/0 /proc/$$/fd/1 /proc/$$/fd/2); echo $x > " + out
	run(t, byHelper(t, after("exec <&- >&- 2>&-", shell(script)), request(t)), "").OK(t)
	equal(t, strings.Count(read(out), "/dev/"), 3)
	equal(t, run(t, after("exec <&- >&- 2>&-", shell("true")), "").Status.ExitStatus(), 1)
	equal(t, events(t), "start end refuse") // and no message strayed into the file
}

func TestShellStartsWithDefaultSignals(t *testing.T) {
	ours(t)
	site(t)
	cmd := owner.Command("env", "--ignore-signal", "--block-signal", imp, "exec", "/bin/cat", "/proc/self/status")
	contains(t, run(t, byHelper(t, cmd, request(t)), "").OK(t), "SigBlk:\t0000000000000000", "SigIgn:\t0000000000000000")

	j := start(t, owner.Command("env", "--ignore-signal", "--block-signal", imp, "exec", probe, "signals"))
	signal(t, j.front, syscall.SIGHUP)
	equal(t, j.number(), int(syscall.SIGHUP))
}

func TestShellHasTheCallersLimitsAndUmask(t *testing.T) {
	site(t)
	for _, setup := range []string{"", "ulimit -Sn 100", "ulimit -n 200", "ulimit -Sn $(($(ulimit -Hn) - 1))",
		"ulimit -Ss 512 -Su 300 -Sv 4000000 -Sd 1000000 -Sf 100000 -St 50 -Sc 0"} {
		want := run(t, after(setup, owner.Command("/bin/cat", "/proc/self/limits")), "").OK(t)
		equal(t, run(t, after(setup, impExec("/bin/cat", "/proc/self/limits")), request(t)).OK(t), want)
	}
	equal(t, run(t, after("umask 0753", shell("umask")), request(t)).OK(t), "0753\n")
}

func TestLowLimitsGiveALaunchOrOneLine(t *testing.T) {
	ours(t)
	site(t)
	small, large := request(t), testbed.Input(guest.Sign(t, strings.Repeat("x", 4<<20)))
	want := run(t, shell("id -G"), small).OK(t)
	for limit, values := range map[string][]int{
		"nofile": {4, 5, 8, 16, 31, 32, 40},
		"nproc":  {0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 20},
		"as":     {100 << 20, 1000 << 20, 1536 << 20, 1600 << 20},
		"data":   {64 << 20, 256 << 20},
		"stack":  {64 << 10, 256 << 10},
		"fsize":  {0, 1, 1 << 20},
	} {
		for _, value := range values {
			for _, hard := range []string{"", fmt.Sprint(value)} {
				for _, input := range []string{small, large} {
					r := run(t, owner.Command("prlimit", fmt.Sprintf("--%s=%d:%s", limit, value, hard), imp, "exec", "id", "-G"), input)
					clean := r.Status.ExitStatus() > 0 && r.Stdout == "" && strings.Count(r.Stderr, "\n") == 1
					if !clean && (r.Status != 0 || r.Stdout != want || r.Stderr != "") {
						t.Errorf("%s=%d:%s: %#x %q %.600q", limit, value, hard, int(r.Status), r.Stdout, r.Stderr)
					}
				}
			}
		}
		if last := values[len(values)-1]; limit != "nproc" && limit != "fsize" {
			equal(t, run(t, owner.Command("prlimit", fmt.Sprintf("--%s=%d", limit, last), imp, "exec", "id", "-G"), large).OK(t), want)
		}
	}
}

func TestFullDescriptorTable(t *testing.T) {
	ours(t)
	site(t)
	run(t, after(`ulimit -n 64; for fd in $(seq 5 63); do eval "exec $fd</dev/null"; done`, shell("echo ran")), request(t)).Refused(t, "open files")
}

func TestWorkingDirectoryDoesNotMatter(t *testing.T) {
	site(t)
	equal(t, run(t, after("cd /run/home/flux; mkdir gone; cd gone; rmdir ../gone", impExec("/bin/cat", "etc/flux/security/conf.d/sign.toml")), request(t)).OK(t), signTable)
}

func TestBrokenStderrDoesNotEndIt(t *testing.T) {
	ours(t)
	site(t, "[future]") // which earns a warning
	equal(t, run(t, after("exec 2> >(:); sleep 0.1", shell("id -un")), request(t)).OK(t), "alice\n")
}
