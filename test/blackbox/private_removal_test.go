package blackbox

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

func TestRemovalTakesWhateverTheJobLeft(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	write(t, victim+"/sub/file", "kept", 0o666)
	script := `cd ` + dir + `; ln -s ` + victim + ` link; ln -s ` + victim + `/sub/file file; mkfifo fifo; touch "$(printf 'a\n\377')" ./-rf
		mkdir -p shut/in; touch shut/in/x; chmod 0 shut/in shut; mkdir wide; (cd wide; seq 3000 | xargs touch)
		deep=$(printf 'd/%.0s' $(seq 1000)); mkdir -p a/$deep; for i in 1 2 3 4; do mkdir -p b/$deep; mv a b/$deep; mv b a; done`
	r := run(t, after("ulimit -n 64", shell(script)), request(t))
	equal(t, r.OK(t)+r.Stderr, "")
	equal(t, fmt.Sprint(held(dir), read(victim+"/sub/file")), "[]kept")
}

// An open folder keeps all those above it in the kernel's memory. A file that cannot be removed shows how far down it was met.
func TestRemovalNeverGoesFarDown(t *testing.T) {
	ours(t)
	site(t)
	dir := disk(t, "ext4")
	must(t, unix.Chmod(dir, 0o1777))
	testbed.Configure(t, auditTable+privateTable(dir))
	deep := strings.Repeat("/d", 1000)
	j := start(t, shell("mkdir -p "+dir+deep+"; touch "+dir+deep+"/fixed; "+greet+"; cat"))
	asRoot(t, "chattr +i "+held(dir)[0]+"/files"+deep+"/fixed")
	j.stdin.Close()
	contains(t, j.result().Stderr, `"fixed": operation not permitted`)
	find := testbed.Root.Command("find", held(dir)[0], "-name", "fixed", "-printf", "%d")
	if depth, err := strconv.Atoi(run(t, find, "").OK(t)); err != nil || depth > 256 {
		t.Errorf("the file lies %d folders deep: %v", depth, err)
	}
}

func TestRemovalCrossesNoMount(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	write(t, dir+"/victim/file", "kept", 0o644) // on the same device
	j := start(t, shell("mkdir "+dir+"/point; touch "+dir+"/other; "+greet+"; cat"))
	files := held(dir)[0] + "/files"
	must(t, unix.Mount(dir+"/victim", files+"/point", "", unix.MS_BIND, ""))
	j.stdin.Close()
	contains(t, j.result().Stderr, "warning: private folder "+dir, "busy")
	left, _ := filepath.Glob(files + "/*")
	contains(t, sweepAfter(t, ":").Stdout, "stays: cannot remove all of "+held(dir)[0]+`: "point": `, "busy; hint: unmount")
	equal(t, fmt.Sprint(left, read(dir+"/victim/file")), "["+files+"/point]kept")

	must(t, unix.Unmount(files+"/point", 0))
	sweeps(t)
	equal(t, len(held(dir)), 0)
}

// A process outside the job, with a descriptor of its folder, swaps folders for links while they are removed.
func TestRemovalCannotBeLedAstray(t *testing.T) {
	ours(t)
	dir, victim := withPrivate(t), testbed.TempDir(t)
	for i := range 20 {
		write(t, fmt.Sprint(victim, "/", i), "kept", 0o644)
	}
	for range 10 {
		j := start(t, shell("cd "+dir+"; mkdir swap; ln -s "+victim+" link; (cd swap; seq 0 19 | xargs touch); "+greet+"; cat"))
		files, err := os.Open(fmt.Sprint("/proc/", j.shell, "/root", dir))
		must(t, err)
		j.stdin.Close()
		for fd := int(files.Fd()); unix.Renameat2(fd, "swap", fd, "link", unix.RENAME_EXCHANGE) == nil && alive(j.front); {
		}
		files.Close()
		j.wait()
	}
	left, _ := os.ReadDir(victim)
	equal(t, len(left), 20)
}

func TestRemovalDoesNotHoldUpACancel(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := start(t, testbed.NewCgroup(t, "broker").Place(shell(greet+"; cat")))
	// The same user, from outside the job.
	refill := guest.Command("bash", "-c", fmt.Sprint("cd /proc/", j.shell, "/root", dir, "; while :; do true > $((i++)) || { mkdir d && cd d; } || exit; done"))
	bystander(t, refill)
	eventually(t, "it is at work", func() bool { _, err := os.Stat(held(dir)[0] + "/files/100"); return err == nil })
	j.stdin.Close()
	ends(t, j.shell)
	syscall.Kill(j.front, syscall.SIGUSR1)
	j.wait()
	ends(t, j.monitor)
	equal(t, fmt.Sprint(events(t), held(dir)), "start end[]")
}

// A process outside the job, with a descriptor of each folder, moves the deepest ones out while they are removed.
func TestRemovalDoesNotClimbOutOfAFolderThatWasMoved(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	j := start(t, shell("cd "+dir+"; for d in a b; do mkdir -p $d/in; (cd $d/in; seq 4000 | xargs touch); done; "+greet+"; cat"))
	files := held(dir)[0] + "/files"
	for _, name := range []string{"a", "b"} {
		write(t, dir+"/victim/"+name+"/file", "kept", 0o644)
	}
	j.stdin.Close()
	for moved := false; !moved && alive(j.monitor); {
		for _, name := range []string{"a", "b"} {
			var st unix.Stat_t
			if !moved && unix.Stat(files+"/"+name+"/in", &st) == nil && st.Uid == 0 { // the removal is in there
				moved = os.Rename(files+"/"+name, dir+"/victim/moved") == nil
			}
		}
	}
	equal(t, j.result().OK(t)+j.stderr(), "")
	equal(t, fmt.Sprint(held(dir), read(dir+"/victim/a/file"), read(dir+"/victim/b/file")), "[]keptkept")
}

func TestRemovalTakesBtrfsSubvolumes(t *testing.T) {
	ours(t)
	site(t)
	dir := disk(t, "btrfs")
	must(t, unix.Chmod(dir, 0o1777))
	testbed.Configure(t, auditTable+privateTable(dir))
	for name, script := range map[string]string{
		"read-only snapshot": "btrfs subvolume create v; mkdir v/d; touch v/d/f; btrfs subvolume create v/in; btrfs subvolume snapshot -r v s",
		"nested read-only":   "btrfs subvolume create v; btrfs subvolume create v/in; touch v/in/f; btrfs subvolume create e; for v in v/in v e; do btrfs property set $v ro true; done",
		"deep subvolume":     "btrfs subvolume create v; mkdir -p v/$(printf 'd/%.0s' $(seq 1500)); btrfs subvolume snapshot -r v s",
		"deep subvolumes":    "for i in $(seq 80); do btrfs subvolume create v; mkdir v/d; cd v/d; done",
	} {
		r := run(t, after("ulimit -n 64", shell("set -e; cd "+dir+"; { "+script+"; } >/dev/null")), request(t))
		equal(t, fmt.Sprint(name, r.OK(t), r.Stderr, held(dir)), name+"[]")
	}
}

func TestDoctorNamesEachLeftoverWithItsCause(t *testing.T) {
	ours(t)
	dir := withPrivate(t)
	for _, name := range []string{"first", `$(printf 'a\033[2J')`} {
		j := start(t, shell("touch "+dir+"/"+name+"; "+greet+"; cat"))
		asRoot(t, fmt.Sprint("chattr +i /proc/", j.shell, "/root", dir, "/", name))
		j.stdin.Close()
		contains(t, j.result().Stderr, "warning: private folder "+dir, "operation not permitted")
	}
	swept := sweepAfter(t, ":")
	equal(t, swept.Status.ExitStatus(), 1)
	contains(t, swept.Stdout, "chattr -ia", "removed: 0, staying: 2")
	lacks(t, swept.Stdout, "\x1b")
	found := privateFindings(t)
	contains(t, found, held(dir)[0], held(dir)[1], `"first": operation not permitted`, `[2J": operation not permitted`)
	lacks(t, found, "\x1b", "fault")

	asRoot(t, "chattr -R -i "+dir)
	sweeps(t)
	lacks(t, privateFindings(t), "cannot remove")
	equal(t, len(held(dir)), 0)
}

func TestSlowRemovalDoesNotHoldTheFront(t *testing.T) {
	ours(t)
	site(t)
	dir := sharedDisk(t)
	testbed.Configure(t, auditTable+privateTable(dir))
	j := start(t, shell("touch "+dir+"/file; "+greet+"; cat; exit 3"))
	thaw := freeze(t, dir)
	j.stdin.Close()
	equal(t, j.result().Status.ExitStatus(), 3)
	equal(t, events(t), "start end")
	equal(t, lastRecord(t).Left, nil)
	thaw()
	ends(t, j.monitor)
	equal(t, len(held(dir)), 0)
}

// The monitor must hear a signal itself, although one of its threads is stuck in the kernel.
func TestCancelWhileTheDiskStallsLeavesNoFolder(t *testing.T) {
	ours(t)
	for _, half := range []string{"front", "monitor"} {
		t.Run(half, func(t *testing.T) {
			site(t)
			dir := sharedDisk(t)
			testbed.Configure(t, auditTable+privateTable(dir))
			thaw := freeze(t, dir)
			j := begin(t, byHelper(t, shell("echo ran"), request(t)))
			j.findMonitor()
			eventually(t, "the launch is under way", func() bool { return events(t) == "start" })
			outlasts(t, j.front)
			lacks(t, read(fmt.Sprint("/proc/", j.monitor, "/status")), "disk sleep") // of the thread that signals go to
			signal(t, map[string]int{"front": j.front, "monitor": j.monitor}[half], syscall.SIGTERM)
			j.diesBy(syscall.SIGTERM)
			thaw()
			ends(t, j.monitor)
			equal(t, events(t), "start refuse")
			equal(t, asRoot(t, "ls -A "+dir), "")
		})
	}
}
