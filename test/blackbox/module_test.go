package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"imp/test/testbed"
)

// module returns a line for /etc/pam.d/flux that has testdata/module.c do something.
func module(step, action string) string {
	kind := "session"
	if step == "setcred" {
		kind = "auth"
	}
	return fmt.Sprint(kind, " required ", fixture("module", shared...), " ", step, " ", action)
}

// pidIn waits until a process has written its pid to path.
func pidIn(t *testing.T, path string) (pid int) {
	t.Helper()
	eventually(t, path+" has a pid", func() bool {
		pid, _ = strconv.Atoi(strings.TrimSpace(read(path)))
		return pid > 0
	})
	return pid
}

func TestModuleFindsASmallCProgram(t *testing.T) {
	withPAM(t, module("open", "ordinary"))
	launches(t, request(t))

	limits := write(t, testbed.TempDir(t)+"/limits.conf", "alice - as 300000\nalice - nofile 20\nalice - fsize 1\n", 0o644)
	withPAM(t, "session required pam_limits.so conf="+limits, module("open", "allocate 100000000"))
	for range 3 { // until the audit file is larger than the guest's limit
		equal(t, run(t, shell("ulimit -Hv; ulimit -Hn"), request(t)).OK(t), "300000\n20\n")
	}
	ours(t)
	equal(t, events(t), "start end start end start end")
	withPAM(t, module("close", "ordinary"))
	r := launch(t, request(t))
	equal(t, r.OK(t)+r.Stderr, "alice\n")
}

func TestModuleMayEnterNamespaces(t *testing.T) {
	dir := testbed.TempDir(t)
	holder := bystander(t, testbed.Root.Command("unshare", "--mount", "sh", "-c", "mount -t tmpfs tmpfs $0; echo inside > $0/file; exec sleep 600", dir))
	eventually(t, "the namespace is made", func() bool { return read(fmt.Sprint("/proc/", holder, "/root", dir, "/file")) != "" })
	withPAM(t, module("open", fmt.Sprint("setns /proc/", holder, "/ns/mnt")))
	equal(t, run(t, impExec("/bin/cat", dir+"/file"), request(t)).OK(t), "inside\n")

	site(t, "pam-support = true")
	write(t, "/etc/pam.d/flux", "auth required pam_permit.so\n"+module("open", "pids")+"\n", 0o644)
	r := run(t, shell("echo $$; exit 3"), request(t))
	equal(t, fmt.Sprint(r.Stdout, r.Status.ExitStatus()), "1\n3")
}

func TestModulesEffectsReachTheJob(t *testing.T) {
	withPAM(t, module("open", "setenv FROM=module"))
	equal(t, run(t, withEnv(shell("echo $FROM $KEPT"), "FROM=owner", "KEPT=yes"), request(t)).OK(t), "module yes\n")

	ours(t)
	for _, action := range []string{"addgroup 4242", "setgroup 4242"} {
		withPAM(t, module("setcred", action))
		cmd := shell("id -G")
		cmd.SysProcAttr.Credential.Groups = []uint32{owner.ID, 777}
		equal(t, run(t, cmd, request(t)).OK(t), "61002 4242 61011 61012\n")
	}
}

func TestModulesHelperIsNotTheJobs(t *testing.T) {
	ours(t)
	for _, group := range []string{"imp-shell", "flux-job", "broker"} {
		for _, kind := range []string{"helper", "daemon"} {
			for _, end := range []string{"exit", "kill"} {
				t.Run(group+" "+kind+" "+end, func(t *testing.T) {
					pidFile := testbed.TempDir(t) + "/pid"
					log := withPAM(t, module("open", kind+" "+pidFile))
					j := start(t, testbed.NewCgroup(t, group).Place(shell(withDaemon+"; cat")))
					daemon, helper := j.number(), pidIn(t, pidFile)
					if end == "kill" {
						signal(t, j.front, syscall.SIGUSR1)
					} else {
						j.stdin.Close()
						ends(t, j.shell)
						outlasts(t, j.monitor)
						equal(t, read(log), opened)
						must(t, syscall.Kill(daemon, syscall.SIGKILL))
					}
					ends(t, j.monitor)
					equal(t, read(log)+j.result().Stderr, closed)
					equal(t, alive(helper), kind == "daemon") // which its module does not kill
				})
			}
		}
	}
}

func TestModulesHelperIsNotFiltered(t *testing.T) {
	ours(t)
	pidFile := testbed.TempDir(t) + "/pid"
	withPAM(t, module("open", "helper "+pidFile))
	g := testbed.NewCgroup(t, "imp-shell")
	j := begin(t, byHelper(t, g.Place(shell(greet+"; cat")), confined(t, `"DevicePolicy": "strict"`))).greeted()
	contains(t, read(fmt.Sprint("/proc/", j.shell, "/cgroup")), g.Path+"/imp-job-")
	contains(t, read(fmt.Sprint("/proc/", pidIn(t, pidFile), "/cgroup")), g.Path+"\n")
}

func TestModulesBufferedOutputIsWrittenOnce(t *testing.T) {
	log := testbed.TempDir(t) + "/log"
	withPAM(t, module("open", "log "+log))
	launches(t, request(t))
	equal(t, read(log), "logged\n")
}

func TestModuleThatExitsRefuses(t *testing.T) {
	ours(t)
	withPAM(t, module("open", "exit"))
	launch(t, request(t)).Refused(t, "PAM stack failure: a module ended the process")
}

// leavesNothing requires that no process holds the job's stdout or is still in its cgroup.
func leavesNothing(t *testing.T, g testbed.Cgroup, j *job) testbed.Result {
	t.Helper()
	r := j.result()
	eventually(t, "all of the IMP has gone", func() bool {
		left, err := g.Members()
		return err == nil && len(left) == 0
	})
	return r
}

func TestCancelWhileAModuleHangs(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	for step, want := range map[string]string{"open": "start refuse", "close": "start end"} {
		pidFile, g := testbed.TempDir(t)+"/pid", testbed.NewCgroup(t, "broker")
		withPAM(t, module(step, "hang "+pidFile))
		j := begin(t, byHelper(t, g.Place(shell("true")), request(t)))
		pidIn(t, pidFile)
		signal(t, j.front, syscall.SIGTERM)
		leavesNothing(t, g, j)
		equal(t, events(t), want)
	}
}

func TestLaunchThatIsCalledOffWhilePAMOpens(t *testing.T) {
	ours(t)
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		dir, g := testbed.TempDir(t), testbed.NewCgroup(t, "broker")
		slow := write(t, dir+"/slow", "#!/bin/sh\necho $$ > "+dir+"/pid; sleep 0.3\n", 0o755)
		log := withPAM(t, "session required pam_exec.so seteuid type=open_session "+slow)
		j := begin(t, g.Place(shell("echo ran")))
		j.findMonitor()
		fmt.Fprint(j.stdin, request(t))
		j.stdin.Close()
		pidIn(t, dir+"/pid")
		must(t, syscall.Kill(j.front, sig))
		lacks(t, leavesNothing(t, g, j).Stderr, "was killed")
		equal(t, read(log), closed)
	}
}

func TestLimitFromPAMThatEqualsTheCallersHardOne(t *testing.T) {
	withPAM(t, "session required pam_limits.so conf="+write(t, testbed.TempDir(t)+"/limits.conf", "alice - nofile 500\n", 0o644))
	equal(t, run(t, after("ulimit -n 500; ulimit -Sn 100", shell("ulimit -Sn")), request(t)).OK(t), "500\n")
}

func TestPAMClosesWhenTheMonitorIsKilled(t *testing.T) {
	ours(t)
	log := withPAM(t)
	j := start(t, shell(greet+"; exec cat"))
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	eventually(t, "the session is closed", func() bool { return strings.Contains(read(log), "close_session") })
}

func TestDetachedIMPKeepsNoDescriptorOfTheCallers(t *testing.T) {
	ours(t)
	withPAM(t)
	reader, writer, err := os.Pipe()
	must(t, err)
	defer reader.Close()
	cmd := shell("exec 3>&-; " + withDaemon)
	cmd.ExtraFiles = []*os.File{writer}
	j := start(t, testbed.NewCgroup(t, "broker").Place(cmd))
	writer.Close()
	j.number()
	cat := exec.Command("cat")
	cat.Stdin = reader
	run(t, cat, "").OK(t) // which needs the pipe's end
	equal(t, alive(j.monitor), true)
}

// When the keeper ends, such a daemon becomes the monitor's child, as the job's daemons do.
func TestModulesDaemonOutlivesTheJobsKilling(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	for name, c := range map[string]struct {
		step, closeTakes, setting string
	}{
		"from the open":  {"open", "0.1", ""},
		"from the close": {"close", "0.1", ""},
		"kill-leftovers": {"open", "5.2", "kill-leftovers = true"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := testbed.TempDir(t)
			hook := write(t, dir+"/hook", "#!/bin/sh\nsetsid sleep 600 <&- >&- 2>&- &\necho $! > "+dir+"/pid\n", 0o755)
			line := map[string]string{"open": module("open", "daemon "+dir+"/pid"), "close": "session required pam_exec.so seteuid type=close_session " + hook}
			withPAM(t, line[c.step], "session required pam_exec.so type=close_session /bin/sleep "+c.closeTakes)
			site(t, "pam-support = true", c.setting)
			j := start(t, testbed.NewCgroup(t, "broker").Place(shell(greet+"; exec cat")))
			if c.step == "open" {
				pidIn(t, dir+"/pid")
			}
			if c.setting == "" {
				signal(t, j.front, syscall.SIGUSR1)
			} else {
				j.stdin.Close()
			}
			ends(t, j.monitor)
			outlasts(t, pidIn(t, dir+"/pid"))
		})
	}
}

func TestKilledFrontBoundsAHungClose(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	for _, when := range []string{"running", "closing"} {
		t.Run(when, func(t *testing.T) {
			withPAM(t, module("close", "hang /dev/null"))
			j := start(t, testbed.NewCgroup(t, "broker").Place(shell(greet+"; exec cat")))
			if when == "closing" {
				j.stdin.Close()
				ends(t, j.shell)
				outlasts(t, j.monitor)
			}
			signal(t, j.front, syscall.SIGKILL)
			ends(t, j.monitor)
			equal(t, events(t), "start end")
		})
	}
}
