package blackbox

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"
	"testing"

	"imp/internal/doctor/checklist"
	"imp/internal/node"
	"imp/test/testbed"
)

func TestSweepTrustsNoNameOfAUsers(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	write(t, victim+"/files/file", "kept", 0o600)
	must(t, os.Chmod(victim, 0o700)) // just like a job's
	run(t, other.Command("sh", "-euc", "cd $0; ln -s $1 imp-job-link@$2; mkfifo imp-job-fifo@$2; mkdir -p -m 700 imp-job-own@$2 imp-job-own@$2/files; touch imp-job-own@$2/files/x", dir, victim, node.Name()), "").OK(t)
	sweeps(t)
	equal(t, fmt.Sprint(len(held(dir)), read(victim+"/files/file")), "3kept")
}

func TestSweepRemovesWhatAKilledMonitorLeft(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	mark := "echo mine > " + dir + "/f; "
	running := start(t, shell(mark+greet+"; cat; cat "+dir+"/f"))
	orphaned := start(t, testbed.NewCgroup(t, "broker").Place(shell(mark+withDaemon+"; exec cat")))
	daemon := orphaned.number()
	signal(t, orphaned.monitor, syscall.SIGKILL)
	orphaned.wait()
	contains(t, sweeps(t), fmt.Sprint("stays: process ", daemon, ": it still uses the folder"))
	equal(t, read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f")), "mine\n") // its daemon is still at work

	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	ends(t, daemon)
	sweeps(t)
	equal(t, fmt.Sprint(len(held(dir)), len(held("/dev/shm"))), "1 0")
	running.stdin.Close()
	equal(t, running.result().OK(t), "mine\n")
}

func startOnNode(t *testing.T, name, script string) *job {
	cmd := inNamespace("printf %s '"+name+"' > /proc/sys/kernel/hostname", shell(script))
	cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUTS
	return start(t, cmd)
}

// On shared storage, a node sees neither the locks nor the processes of another.
func TestSweepLeavesAnotherNodesFolders(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := startOnNode(t, "gpu-n1", "echo results > "+dir+"/f; "+greet+"; exec cat")
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	contains(t, sweepOnNode(t, "n1"), "of other hosts: 1")
	equal(t, len(held(dir)) == 1 && read(held(dir)[0]+"/files/f") == "results\n", true)
	sweepOnNode(t, "gpu-n1")
	equal(t, len(held(dir))+len(held("/dev/shm")), 0)
}

// The kernel's list of mounts spells a space and a backslash in octal.
func TestSweepKeepsALiveJobsFilesUnderAnyHostName(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	for _, name := range []string{"n 1", `n\1`, "n@1"} {
		j := startOnNode(t, name, "echo mine > "+dir+"/f; "+withDaemon+"; exec cat")
		daemon := j.number()
		signal(t, j.monitor, syscall.SIGKILL)
		j.wait()
		sweepOnNode(t, name)
		file := read(fmt.Sprint("/proc/", daemon, "/root", dir, "/f"))
		must(t, syscall.Kill(daemon, syscall.SIGKILL))
		ends(t, daemon)
		equal(t, file, "mine\n")
		sweepOnNode(t, name)
		equal(t, len(held(dir)), 0)
	}
}

// withoutHostsFolders hides the host's folders in which every sweep looks. The testbed shares them.
const withoutHostsFolders = `for dir in /tmp /var/tmp /.imp-private; do [ ! -d $dir ] || mount -t tmpfs tmpfs $dir; done; `

func sweepAfter(t *testing.T, setup string, args ...string) testbed.Result {
	t.Helper()
	script := withoutHostsFolders + setup + `; exec "$@"`
	args = append([]string{"--mount", "--uts", "sh", "-euc", script, "sh", testbed.Client, "sweep"}, args...)
	return run(t, testbed.Root.Command("unshare", args...), "")
}

// sweeps runs a sweep, which must succeed, and returns its output.
func sweeps(t *testing.T, args ...string) string {
	t.Helper()
	return sweepAfter(t, ":", args...).OK(t)
}

func sweepOnNode(t *testing.T, name string) string {
	t.Helper()
	return sweepAfter(t, "printf %s '"+name+"' > /proc/sys/kernel/hostname").OK(t)
}

// privateFindings returns what doctor says of private folders on a node whose mounts are shared, with the hints.
func privateFindings(t *testing.T, args ...string) (found string) {
	t.Helper()
	script := withoutHostsFolders + `mount --make-shared /; exec "$@"`
	args = append([]string{"--mount", "sh", "-euc", script, "sh", testbed.Client, "doctor", "--json"}, args...)
	var report struct{ Findings []checklist.Finding }
	must(t, json.Unmarshal([]byte(run(t, testbed.Root.Command("unshare", args...), "").Stdout), &report))
	for _, f := range report.Findings {
		if f.Check == "private" {
			found += fmt.Sprintf("%s: %s [%s]\n", f.Status, f.Detail, f.Hint)
		}
	}
	return found
}

const sweepState = "/var/lib/imp/sweep.json"

// abandon runs a script as a job, and kills its monitor.
func abandon(t *testing.T, script string) {
	t.Helper()
	j := start(t, shell(script+"; "+greet+"; exec cat"))
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	ends(t, j.monitor)
	j.wait()
}

func TestSweepSaysWhatItDoes(t *testing.T) {
	ours(t)
	site(t)
	top := disk(t, "ext4")
	dir, store := sharedIn(t, top), top+"/.imp-private"
	testbed.Configure(t, privateTable(dir))
	abandon(t, "printf abc > "+dir+"/f")
	folder := held(store)[0]
	pin := dir + "/." + path.Base(folder)
	running := start(t, shell(greet+"; cat"))
	launches(t, request(t))
	os.Remove(sweepState)

	look := "find " + top + " -printf '%p %m %u %C@\\n'; find /var/lib/imp -name 'sweep*' 2>&- || true"
	before := asRoot(t, look)
	equal(t, sweeps(t, "--dry-run"), "would remove "+folder+"\nwould remove "+pin+"\n"+
		"would remove: 2, staying: 0, of running jobs: 1, of other hosts: 0\n")
	privateFindings(t)
	privateFindings(t, "--config", testbed.ConfigFile)
	equal(t, asRoot(t, look), before)

	equal(t, sweeps(t), "removed "+folder+" (3 bytes)\nremoved "+pin+"\n"+
		"removed: 2, staying: 0, of running jobs: 1, of other hosts: 0\n")
	equal(t, asRoot(t, "ls -A "+dir), "."+path.Base(held(store)[0])+"\n")
	running.stdin.Close()
	running.result().OK(t)
}

func TestSweepNamesWhatIsWrong(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	run(t, guest.Command(testbed.Client, "sweep"), "").Refused(t, "only root", "hint: sudo")
	for folder, cause := range map[string]string{dir + "/missing": "no such file", "/run/home/alice": "insecure"} {
		r := sweepAfter(t, ":", folder)
		equal(t, r.Status.ExitStatus(), 1)
		contains(t, r.Stderr, "cannot look for leftovers in "+folder, cause)
	}
	sweeps(t) // a mistake is not remembered

	abandon(t, ":")
	r := sweepAfter(t, "mount -t tmpfs -o ro tmpfs /var/lib")
	equal(t, r.Status.ExitStatus(), 1)
	contains(t, r.Stderr, "cannot note this sweep", "read-only")
	equal(t, len(held(dir)), 0)
}

func TestSweepFindsWhatAnEarlierConfigLeft(t *testing.T) {
	ours(t)
	site(t)
	top := disk(t, "ext4")
	dir, backing := top+"/a/tmp", top+"/a/backing"
	asRoot(t, "mkdir "+top+"/a "+backing+"; mkdir -m 1777 "+dir)
	backed := privateTable(dir) + byDir("backing", dir, backing)
	left := func() string { return asRoot(t, "find "+top+" -name '*imp-job-*'") }
	for _, c := range []struct {
		name, before, after string
		sweptBefore         bool
		args                []string
		status              int
	}{
		{name: "by the trail", before: auditTable + backed, after: auditTable},
		{name: "by the last sweep", before: backed, sweptBefore: true},
		{name: "with a broken config", before: backed, sweptBefore: true, after: "[exec.private", status: 1},
		{name: "by name", before: backed, args: []string{backing, dir}},
	} {
		t.Run(c.name, func(t *testing.T) {
			os.Remove(sweepState)
			testbed.Configure(t, c.before)
			if c.sweptBefore {
				sweeps(t)
			}
			abandon(t, ":")
			equal(t, strings.Count(left(), "\n"), 2)
			write(t, testbed.ConfigFile, c.after, 0o644)
			equal(t, sweepAfter(t, ":", c.args...).Status.ExitStatus(), c.status)
			equal(t, left(), "")
		})
	}
}

func TestSweepTakesAPinWhoseFolderHasGone(t *testing.T) {
	ours(t)
	site(t)
	top := disk(t, "ext4")
	dir := sharedIn(t, top)
	testbed.Configure(t, privateTable(dir))
	abandon(t, ":")
	must(t, os.RemoveAll(held(top + "/.imp-private")[0]))
	users := dir + "/.imp-job-bobs@" + node.Name()
	run(t, other.Command("touch", users), "").OK(t)
	contains(t, sweeps(t), "removed "+dir+"/.imp-job-", "removed: 1,")
	equal(t, asRoot(t, "find "+dir+" -mindepth 1"), users+"\n")
}

func TestSweepLooksInsidePAMNamespace(t *testing.T) {
	ours(t)
	top := disk(t, "ext4")
	dir := sharedIn(t, top)
	asRoot(t, "mkdir -m 0 "+top+"/instances")
	write(t, "/etc/security/namespace.conf", dir+" "+top+"/instances/ user:noinit root\n", 0o644)
	withPAM(t, "session required pam_namespace.so")
	testbed.Configure(t, privateTable(dir))
	abandon(t, ":")
	equal(t, len(held(top+"/instances/alice")), 1)
	eventually(t, "it is swept", func() bool { sweeps(t); return held(top+"/instances/alice") == nil })
}

func TestSweepsBesideLaunchesDisturbNone(t *testing.T) {
	ours(t)
	site(t)
	dir := sharedIn(t, disk(t, "ext4"))
	testbed.Configure(t, privateTable(dir))
	work := testbed.TempDir(t)
	loop := withoutHostsFolders + "until [ -e $1/stop ]; do $0 sweep; done > $1/log 2>&1"
	sweeper := bystander(t, testbed.Root.Command("unshare", "--mount", "sh", "-c", loop, testbed.Client, work))
	input := request(t)
	for range 60 {
		r := run(t, shell("echo mine > "+dir+"/f; cat "+dir+"/f"), input)
		equal(t, r.OK(t)+r.Stderr, "mine\n")
	}
	write(t, work+"/stop", "", 0o644)
	ends(t, sweeper)
	contains(t, read(work+"/log"), "removed: 0, staying: 0")
	lacks(t, read(work+"/log"), "imp-job-", "imp-client:")
}

func TestDoctorWarnsUnlessLeftoversAreSwept(t *testing.T) {
	ours(t)
	site(t)
	top := disk(t, "ext4")
	dir := sharedIn(t, top)
	os.Remove(sweepState)
	testbed.Configure(t, privateTable("/dev/shm"))
	lacks(t, privateFindings(t), "sweep") // memory leaves nothing
	testbed.Configure(t, privateTable(dir))
	contains(t, privateFindings(t), "warning: nothing sweeps", "has never run")
	equal(t, asRoot(t, "ls -A "+top), "lost+found\ntmp\n")

	sweeps(t)
	abandon(t, ":")
	lacks(t, privateFindings(t), "sweep")
	folder := held(top + "/.imp-private")[0]
	asRoot(t, "touch -d '2 hours ago' "+folder)
	contains(t, privateFindings(t), "warning: old leftovers", folder)

	sweeps(t)
	write(t, sweepState, `{"v":1,"time":"2020-01-01T00:00:00Z"}`, 0o600)
	contains(t, privateFindings(t), "warning: nothing sweeps", "last ended at 2020-01-01")
}

func TestSweepSeesEveryKindOfSurvivor(t *testing.T) {
	ours(t)
	dir, survivor := withPrivate(t), fixture("survivor", "-pthread")
	for _, kind := range []string{"thread", "chroot", "outside", "forks"} {
		cgroup := testbed.NewCgroup(t, "broker")
		stop := testbed.TempDir(t) + "/stop"
		j := start(t, cgroup.Place(shell(fmt.Sprint("cd ", dir, "; mkdir jail; echo mine > f; ", greet, "; ", survivor, " ", kind, " ", stop, " & exec cat"))))
		equal(t, j.line(), "ready")
		signal(t, j.monitor, syscall.SIGKILL)
		j.wait()
		for range 5 {
			sweeps(t)
		}
		equal(t, kind+fmt.Sprint(len(held(dir))), kind+"1")
		equal(t, read(held(dir)[0]+"/files/f"), "mine\n")
		if kind != "forks" {
			contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "private"), held(dir)[0]+" has lost its monitor", "still uses")
		}
		write(t, stop, "", 0o644)
		eventually(t, "a sweep has removed it", func() bool { sweeps(t); return held(dir) == nil })
	}
}

// leaveAsReleased makes what a job of commit 6eabb46 has in dir, and returns its inner folder.
func leaveAsReleased(t *testing.T, dir, id string) string {
	outer := dir + "/imp-job-" + id + "-00112233445566ff@" + node.Name()
	asRoot(t, "mkdir -m 700 "+outer+"; mkdir -m 1777 "+outer+"/files; echo old > "+outer+"/files/f")
	t.Cleanup(func() { os.RemoveAll(outer) })
	return outer + "/files"
}

func TestUpgradeSweepsWhatTheLastReleaseLeft(t *testing.T) {
	ours(t)
	site(t)
	backed, backing := sharedDisk(t), disk(t, "ext4")
	sheltered := sharedIn(t, disk(t, "ext4"))
	dirs := []string{"/dev/shm", backed, sheltered}
	testbed.Configure(t, privateTable(dirs...)+byDir("backing", backed, backing))
	var users []int
	for _, dir := range dirs {
		leaveAsReleased(t, dir, "dead")
		orphaned, running := leaveAsReleased(t, dir, "orphaned"), leaveAsReleased(t, dir, "running")
		ready := testbed.TempDir(t) + "/pid"
		users = append(users, bystander(t, testbed.Root.Command("unshare", "--mount", "sh", "-c", "mount --bind $0 $1; echo $$ > $2; exec sleep 600", orphaned, dir, ready)))
		pidIn(t, ready)
		ready += "2"
		users = append(users, bystander(t, testbed.Root.Command("flock", "--no-fork", running+"/..", "sh", "-c", "echo $$ > $0; exec sleep 600", ready)))
		pidIn(t, ready)
	}
	sweeps(t)
	for _, dir := range dirs {
		equal(t, len(held(dir)), 2)
		equal(t, read(held(dir)[0]+"/files/f")+read(held(dir)[1]+"/files/f"), "old\nold\n")
	}
	for _, pid := range users {
		must(t, syscall.Kill(pid, syscall.SIGKILL))
		ends(t, pid)
	}
	sweeps(t)
	equal(t, len(held(dirs[0]))+len(held(dirs[1]))+len(held(dirs[2])), 0)
}

func TestSweepFindsLeftoversInEveryStore(t *testing.T) {
	ours(t)
	site(t)
	top, backing := disk(t, "ext4"), disk(t, "ext4")
	dir := sharedIn(t, top)
	for _, c := range []struct{ more, store string }{{"", top + "/.imp-private"}, {byDir("backing", dir, backing), backing}} {
		testbed.Configure(t, privateTable(dir)+c.more)
		j := start(t, shell(greet+"; exec cat"))
		signal(t, j.monitor, syscall.SIGKILL)
		ends(t, j.shell)
		equal(t, len(held(c.store)), 1)
		testbed.Configure(t, privateTable(dir)+byDir("backing", dir, backing))
		sweeps(t)
		equal(t, len(held(c.store)), 0)
	}
}

// PEER_RELEASE names the imp that commit 6eabb46 or e5abdc7 builds.
func TestJobsSpanAnUpgradeAndADowngrade(t *testing.T) {
	ours(t)
	if os.Getenv("PEER_RELEASE") == "" {
		t.Skip("this needs PEER_RELEASE")
	}
	dir := withPrivate(t)
	released := write(t, testbed.TempDir(t)+"/flux-imp", read(os.Getenv("PEER_RELEASE")), 0o755|os.ModeSetuid)
	for _, pair := range [][2]string{{released, imp}, {imp, released}} {
		sweep := func() { sweeps(t) }
		if pair[1] == released { // there a launch sweeps
			sweep = func() { ends(t, start(t, owner.Command(released, "exec", "/bin/sh", "-c", greet)).monitor) }
		}
		before := func(script string) *job {
			mark := "echo mine | tee " + dir + "/f > /dev/shm/f; "
			return start(t, testbed.NewCgroup(t, "broker").Place(owner.Command(pair[0], "exec", "/bin/sh", "-c", mark+script)))
		}
		running, orphaned := before(greet+"; cat; cat "+dir+"/f /dev/shm/f"), before(withDaemon+"; exec cat")
		daemon := orphaned.number()
		signal(t, orphaned.monitor, syscall.SIGKILL)
		orphaned.wait()
		sweep()
		root := fmt.Sprint("/proc/", daemon, "/root")
		running.stdin.Close()
		equal(t, running.result().OK(t)+read(root+dir+"/f")+read(root+"/dev/shm/f"), "mine\nmine\nmine\nmine\n")
		must(t, syscall.Kill(daemon, syscall.SIGKILL))
		ends(t, daemon)
		sweep()
		equal(t, len(held(dir))+len(held("/dev/shm")), 0)
	}
}
