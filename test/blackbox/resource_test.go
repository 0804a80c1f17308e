package blackbox

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/internal/node/cgroup"
	"imp/test/testbed"
)

const auditTable = "[audit]\npath = \"" + testbed.AuditFile + "\"\n"

// withMemory has cmd run as the owner in a new job cgroup that allows so many MiB, and no swap.
func withMemory(t *testing.T, mib int, cmd *exec.Cmd) *exec.Cmd {
	return limitedBy(t, memoryCgroup(t, mib), cmd)
}

func memoryCgroup(t *testing.T, mib int) cgroup.Group {
	if cgroup.Controller(os.Getpid(), "memory").Layout.V2 {
		return limitedCgroup(t, "memory", map[string]int{"memory.max": mib << 20, "memory.swap.max": 0})
	}
	return limitedCgroup(t, "memory", map[string]int{"memory.limit_in_bytes": mib << 20, "memory.swappiness": 0})
}

func limitedCgroup(t *testing.T, controller string, limits map[string]int) cgroup.Group {
	g := cgroup.Controller(os.Getpid(), controller)
	if g.Layout.V2 { // where a cgroup with processes cannot pass a controller on
		g = cgroup.Group{Layout: g.Layout, Path: "/"}
	}
	g = g.Child("imp-shell." + rand.Text())
	must(t, os.Mkdir(g.Dir(), 0o755))
	t.Cleanup(func() { eventually(t, g.Dir()+" can be removed", func() bool { return g.Remove() == nil }) })
	for file, limit := range limits {
		must(t, os.WriteFile(g.Dir()+"/"+file, fmt.Append(nil, limit), 0))
	}
	return g
}

const freshShm = "mount -t tmpfs tmpfs /dev/shm"

func limitedBy(t *testing.T, g cgroup.Group, cmd *exec.Cmd) *exec.Cmd {
	return testbed.NewCgroup(t, "imp-shell").Place(inNamespace("echo $$ > "+g.Dir()+"/cgroup.procs; "+freshShm, cmd))
}

var waysToFillMemory = map[string]string{
	"a file":         "exec dd if=/dev/zero of=/dev/shm/f bs=1M",
	"small writes":   "exec cat /dev/zero > /dev/shm/f",
	"many processes": "mkfifo /dev/shm/p; exec 4<>/dev/shm/p 3</dev/shm/p; i=0; while [ $((i += 1)) -le 600 ]; do cat <&3 4>&- & done",
}

func TestJobThatFillsItsMemoryGoesFirst(t *testing.T) {
	ours(t)
	for name, script := range waysToFillMemory {
		t.Run(name, func(t *testing.T) {
			log := withPAM(t)
			run(t, withMemory(t, 48, shell(script)), request(t))
			equal(t, events(t)+" "+read(log), "start end "+closed)
			end := lastRecord(t)
			equal(t, end.Reason, "") // so the front was spared too
			equal(t, *end.Cgroup.OOMKills > 0 && *end.Cgroup.PeakBytes > 40<<20, true)
			contains(t, run(t, testbed.Root.Command(testbed.Client, "audit"), "").OK(t), "oom:")
		})
	}
}

// As pam_systemd does, where the user's slice has a MemoryMax.
func TestJobGoesFirstWherePAMPutItUnderALimit(t *testing.T) {
	ours(t)
	for name, script := range waysToFillMemory {
		t.Run(name, func(t *testing.T) {
			log := withPAM(t, "session required pam_exec.so seteuid type=open_session "+movingHook(t, memoryCgroup(t, 48)))
			run(t, testbed.NewCgroup(t, "imp-shell").Place(inNamespace(freshShm, shell(script))), request(t))
			equal(t, events(t)+" "+read(log), "start end "+closed)
		})
	}
}

func TestJobThatFillsItsPidsCanBeKilled(t *testing.T) {
	ours(t)
	log := withPAM(t)
	testbed.Configure(t, auditTable+privateTable("/dev/shm"))
	const socket = "/run/tmp/notify"
	listen(t, socket)
	must(t, os.Chmod(socket, 0o666))
	unit := limitedCgroup(t, "pids", map[string]int{"pids.max": 60})
	j := start(t, withEnv(limitedBy(t, unit, impExec(probe, "breed")), "NOTIFY_SOCKET="+socket))
	eventually(t, "the job has filled it", func() bool { return len(processesOf(guest)) > 40 })
	for i := range 60000 { // enough garbage for a collection in either half
		if must(t, syscall.Kill(j.front, syscall.SIGWINCH)); i%20 == 0 {
			time.Sleep(50 * time.Microsecond)
		}
	}
	outlasts(t, j.monitor)
	signal(t, j.front, syscall.SIGUSR1)
	j.diesBy(syscall.SIGKILL)
	equal(t, events(t)+" "+read(log)+j.stderr(), "start end "+closed)
}

func TestTotalsIncludeDaemons(t *testing.T) {
	ours(t)
	site(t)
	const daemon = `(setsid sh -c 'head -c 30000000 /dev/zero > /dev/shm/f; rm /dev/shm/f; ulimit -t 1; while :; do :; done' >&- 2>&- &)`
	run(t, withMemory(t, 200, shell(daemon)), request(t)).OK(t)
	totals := lastRecord(t).Cgroup
	equal(t, *totals.PeakBytes > 30000000 && *totals.CPUSeconds > 0.9 && *totals.OOMKills == 0, true)

	shared := testbed.NewCgroup(t, "imp-shell")
	bystander(t, shared.Place(other.Command("sleep", "600")))
	run(t, shared.Place(shell("true")), request(t)).OK(t)
	equal(t, lastRecord(t).Cgroup, nil)
}

func TestJobKeepsTheCallersOOMScoreWithoutALimit(t *testing.T) {
	site(t)
	if cgroup.Controller(os.Getpid(), "memory").Room() != cgroup.Unlimited {
		t.Skip("the tests themselves run under a limit on memory")
	}
	equal(t, run(t, after("echo 300 > /proc/self/oom_score_adj", impExec("/bin/cat", "/proc/self/oom_score_adj")), request(t)).OK(t), "300\n")
}

// tasksOf counts the threads that the kernel charges to u.
func tasksOf(u testbed.User) (count int) {
	paths, _ := filepath.Glob("/proc/[0-9]*/task/*/status")
	for _, path := range paths {
		if strings.Contains(read(path), fmt.Sprint("\nUid:\t", u.ID, "\t")) {
			count++
		}
	}
	return count
}

func TestARunningJobCostsTheOwnerSixTasksAtMost(t *testing.T) {
	for _, pam := range []bool{false, true} {
		t.Run(fmt.Sprint("PAM ", pam), func(t *testing.T) {
			site(t, fmt.Sprint("pam-support = ", pam))
			write(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_permit.so\n", 0o644)
			eventually(t, "the owner has no processes", func() bool { return tasksOf(owner) == 0 })
			input, g := request(t), testbed.NewCgroup(t, "broker")
			var jobs []*job
			for range 50 {
				jobs = append(jobs, begin(t, byHelper(t, g.Place(after("ulimit -u 302", shell(greet+"; exec cat"))), input)).greeted())
			}
			if tasks := tasksOf(owner); tasks < 2*50 || tasks > 6*50 {
				t.Errorf("50 jobs cost %d tasks", tasks)
			}
			signal(t, jobs[0].front, syscall.SIGTERM)
			jobs[0].diesBy(syscall.SIGTERM)
			signal(t, jobs[1].monitor, syscall.SIGTERM)
			jobs[1].diesBy(syscall.SIGTERM)
		})
	}
}

// They start at once, from a process that is not the owner's and so has no limit.
func TestABurstOfLaunchesFitsIn300Processes(t *testing.T) {
	site(t)
	input, g := request(t), testbed.NewCgroup(t, "broker")
	var jobs []*job
	for range 40 {
		jobs = append(jobs, begin(t, byHelper(t, g.Place(after("ulimit -u 300", shell(greet+"; exec cat"))), input)))
	}
	for _, j := range jobs {
		equal(t, alive(j.greeted().shell), true)
	}
}

func TestWaitForRoomLastsAsLongUnderRealTimeScheduling(t *testing.T) {
	ours(t)
	site(t)
	if run(t, testbed.Root.Command("chrt", "-f", "1", "true"), "").Status != 0 {
		t.Skip("real-time scheduling is not allowed here")
	}
	g := limitedCgroup(t, "pids", map[string]int{"pids.max": 3}) // the three processes, and no thread
	j := begin(t, inNamespace("chrt -f -p 1 $$; echo $$ > "+g.Dir()+"/cgroup.procs", impExec("id", "-un")))
	fmt.Fprint(j.stdin, request(t))
	j.stdin.Close()
	eventually(t, "a thread has been refused", func() bool { return read(g.Dir()+"/pids.events") != "max 0\n" })
	outlasts(t, j.front)
	must(t, os.WriteFile(g.Dir()+"/pids.max", []byte("max"), 0))
	equal(t, j.result().OK(t), "alice\n")
}

// Root in a container is held to the caller's limit too, so the very first fork can fail.
func TestLaunchInAContainerWaitsForRoom(t *testing.T) {
	ours(t)
	site(t)
	input := request(t)
	// The limit counts a uid's processes on the whole machine, where other tests use the owner's.
	lone := testbed.User{Name: owner.Name, ID: 61090}
	write(t, "/etc/passwd", strings.Replace(read("/etc/passwd"), "\nflux:x:61001:", "\nflux:x:61090:", 1), 0o644)
	var others []int
	for range 29 {
		others = append(others, bystander(t, lone.Command("sleep", "600")))
	}
	j := begin(t, byHelper(t, testbed.Root.Command("prlimit", "--nproc=30", "setpriv", "--bounding-set=-sys_admin,-sys_resource",
		"--reuid=flux", "--regid=flux", "--clear-groups", installed(), "exec", "id", "-un"), input)) // -old-kernel's filter needs CAP_SYS_ADMIN
	outlasts(t, j.front)
	for _, pid := range others {
		must(t, syscall.Kill(pid, syscall.SIGKILL))
	}
	equal(t, j.result().OK(t), "alice\n")
}

// A launch forks the monitor, then the starter, and after PAM's modules the shell.
func TestEveryForkWaitsForRoom(t *testing.T) {
	ours(t)
	for fork, room := range map[string]int{"monitor": 1, "starter": 2, "shell": 1} {
		t.Run(fork, func(t *testing.T) {
			g := limitedCgroup(t, "pids", map[string]int{"pids.max": room})
			setUp := "true"
			if fork == "shell" {
				withPAM(t, "session sufficient pam_exec.so seteuid "+movingHook(t, g)) // no later module forks
			} else {
				site(t)
				setUp = "echo $$ > " + g.Dir() + "/cgroup.procs"
			}
			j := begin(t, inNamespace(setUp, byHelper(t, impExec("id", "-un"), request(t))))
			eventually(t, "a fork has failed", func() bool { return read(g.Dir()+"/pids.events") != "max 0\n" })
			outlasts(t, j.front)
			must(t, os.WriteFile(g.Dir()+"/pids.max", []byte("max"), 0))
			equal(t, j.result().OK(t), "alice\n")
		})
	}
}

func TestRootCommandRunsUnderLimitsThatBreakNothing(t *testing.T) {
	withCommand(t, "echo ran")
	for _, limit := range []string{"-v 64000000", "-d 8000000", "-f 10000000", "-t 86400", "-n 512", "-u 300", "-s 2048", "-l 0 -i 10 -q 0"} {
		equal(t, run(t, after("ulimit "+limit, impRun("prolog")), "").OK(t), "ran\n")
	}
}

func TestRootCommandIsScheduledAsAService(t *testing.T) {
	ours(t)
	withCommand(t, `nice; cat /proc/self/oom_score_adj; chrt -p $$ | grep -o 'SCHED.*'; ionice; nproc`)
	const lowly = "echo 900 > /proc/self/oom_score_adj; { renice 19 $$; chrt -i -p 0 $$; ionice -c 3 -p $$; taskset -p 1 $$; } > /dev/null"
	want := run(t, impRun("prolog"), "").OK(t)
	contains(t, want, "0\n0\nSCHED_OTHER\n")
	equal(t, run(t, after(lowly, impRun("prolog")), "").OK(t), want)
}

const (
	fullDisk     = "mount -t tmpfs -o size=4k,mode=750 tmpfs /var/log/imp; head -c 4096 /dev/zero > /var/log/imp/filler"
	readOnlyDisk = "mount -t tmpfs -o ro,mode=755 tmpfs /var/log"
)

func TestFullAuditDisk(t *testing.T) {
	ours(t)
	journal := listen(t, "/run/systemd/journal/socket")
	for _, disk := range []string{fullDisk, readOnlyDisk} {
		withCommand(t, "echo ran")
		goesOn := func(cmd *exec.Cmd, input string) {
			t.Helper()
			r := run(t, inNamespace(disk, cmd), input)
			equal(t, r.OK(t), "ran\n")
			contains(t, r.Stderr, "warning: cannot write the audit record")
			for _, event := range []string{"start", "end"} {
				contains(t, nextEntry(t, journal), "IMP_EVENT="+event)
			}
		}
		testbed.Configure(t, auditTable)
		goesOn(impRun("prolog"), "")
		run(t, inNamespace(disk, shell("echo ran")), request(t)).Refused(t, "cannot write the audit record")
		contains(t, nextEntry(t, journal), "IMP_EVENT=refuse")
		testbed.Configure(t, auditTable+`on-failure = "warn"`)
		goesOn(shell("echo ran"), request(t))
	}
}

func TestCallerCannotGetRoundTheRecord(t *testing.T) {
	ours(t)
	withCommand(t, "echo ran")
	testbed.Configure(t, auditTable+`on-failure = "warn"`)
	for _, limit := range []string{"-f 0", "-Sf 0", "-f 1"} {
		for _, cmd := range []*exec.Cmd{impRun("prolog"), shell("echo ran")} {
			write(t, testbed.AuditFile, strings.Repeat("\n", 2000), 0o640)
			r := run(t, after("ulimit "+limit, cmd), request(t))
			if r.Status != 0 && limit != "-Sf 0" { // root in a container cannot raise a hard limit
				r.Refused(t, "ulimit -f")
			} else {
				equal(t, r.OK(t)+r.Stderr, "ran\n")
				contains(t, read(testbed.AuditFile), `"event":"start"`)
			}
		}
	}
	contains(t, run(t, inNamespace(fullDisk, impRun("prolog")), "").Stderr, "warning", "this node has no journal")
	const journal = "/run/systemd/journal/socket"
	listen(t, journal)
	flood(t, journal)
	run(t, inNamespace(fullDisk, impRun("prolog")), "").Refused(t, "nor to the journal")
}

func TestShellThatIsStoppedBeforeItsExecCanBeKilled(t *testing.T) {
	ours(t)
	site(t)
	j := begin(t, shell("echo ran"))
	j.findMonitor()
	for _, p := range processes() {
		if p.parent == j.monitor { // as the guest can, once it has their uid
			must(t, syscall.Kill(p.pid, syscall.SIGSTOP))
		}
	}
	fmt.Fprint(j.stdin, request(t))
	j.stdin.Close()
	eventually(t, "the launch is under way", func() bool { return read(testbed.AuditFile) != "" })
	outlasts(t, j.front)
	signal(t, j.front, syscall.SIGUSR1)
	j.diesBy(syscall.SIGKILL)
	ends(t, j.monitor)
	equal(t, j.result().Stdout+fmt.Sprint(len(records(t))), "2")
}

func TestPageCacheIsRoom(t *testing.T) {
	ours(t)
	dir, g := disk(t, "ext4"), memoryCgroup(t, 108) // beside 85 MiB, the IMP fits even with pages of 64 KiB
	asRoot(t, "truncate -s 200M "+dir+"/input")
	hook := write(t, dir+"/hook", "#!/bin/sh\ngrep -c "+g.Path+"$ /proc/self/cgroup > "+dir+"/inside; true\n", 0o755)
	for script, want := range map[string]string{"cat " + dir + "/input > /dev/null": "1\n", "head -c 85M /dev/zero > /dev/shm/f": "0\n"} {
		withPAM(t, "session required pam_exec.so seteuid type=close_session "+hook)
		run(t, limitedBy(t, g, shell(script)), request(t)).OK(t)
		if !g.Layout.V2 || read(g.Dir()+"/memory.peak") != "" { // Linux 5.19
			equal(t, *lastRecord(t).Cgroup.PeakBytes > 80<<20, true)
		}
		equal(t, read(dir+"/inside"), want)
	}
}

// Another job fills a pids.max that this one shares.
func TestEndIsRecordedWithNoRoomForAThread(t *testing.T) {
	ours(t)
	site(t, "pam-support = true")
	write(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_permit.so\n", 0o644)
	g := limitedCgroup(t, "pids", nil)
	testbed.Configure(t, auditTable+privateTable(sharedDisk(t)))
	for range 40 {
		must(t, os.WriteFile(g.Dir()+"/pids.max", []byte("1000"), 0))
		j := start(t, limitedBy(t, g, shell(greet+"; read line; exit 7")))
		must(t, os.WriteFile(g.Dir()+"/pids.max", []byte("1"), 0))
		j.stdin.Close()
		r := j.result()
		equal(t, fmt.Sprint(r.Stderr, r.Status.ExitStatus(), lastRecord(t).Event), "7end")
	}
}
