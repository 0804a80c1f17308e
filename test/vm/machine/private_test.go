package machine

import (
	"fmt"
	"slices"
	"strconv"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

const (
	privateTable     = "[exec.private]\ndirs = [\"/tmp\", \"/dev/shm\"]\nipc = true"
	noPrivateFolders = "! ls -A /.imp-private /tmp /dev/shm 2>/dev/null | grep imp-job-"
)

func TestPrivateFoldersOfAUnit(t *testing.T) {
	site(t, privateTable)
	mounts := read("/proc/1/mountinfo")
	j := confinedIfPossible(t)
	start := lastRecord(t, record.Start)
	if !slices.Equal(start.Private, []string{"/tmp", "/dev/shm"}) {
		t.Fatalf("the record lists %q", start.Private)
	}
	expect(t, j.ask("ls -A /tmp; ls -A /dev/shm; stat -f -c %T /tmp /dev/shm"), root(t, "stat -f -c %T /tmp /dev/shm"))
	expect(t, j.ask("findmnt -n -o VFS-OPTIONS /dev/shm | tail -n 1"), "rw,nosuid,nodev.*")
	j.ask("head -c 1M /dev/zero >/tmp/secret; head -c 1M /dev/zero >/dev/shm/secret")
	if root(t, "stat -f -c %T /tmp") != "tmpfs" {
		root(t, "ls /.imp-private/imp-job-"+start.ID+"-*/files/secret")
	}
	expect(t, root(t, "find /tmp /dev/shm -name secret"), "")
	expect(t, j.ask("touch /dev/mqueue/mine; ls /dev/mqueue")+root(t, "ls /dev/mqueue"), "mine")
	if now := read("/proc/1/mountinfo"); now != mounts {
		t.Fatalf("the node's mounts were\n%s\nand are\n%s", mounts, now)
	}
	j.exits(0)
	if end := lastRecord(t, record.End); end.Left == nil || *end.Left < 2<<20 {
		t.Fatalf("the record is %s", root(t, "tail -n 1 "+tb.AuditFile))
	}
	await(t, noPrivateFolders)
}

func TestPrivateBackingThatIsNotYetMounted(t *testing.T) {
	automount(t)
	change(t, "mkdir -p -m 755 /export/nvme", "rm -rf /export/nvme")
	site(t, privateTable, `backing = { "/tmp" = "/net/nvme" }`)
	j := startShell(t, request(t, alice))
	j.ask("echo mine >/tmp/f")
	expect(t, root(t, "cat /export/nvme/imp-job-*/files/f"), "mine")
	j.exits(0)
}

func TestPrivateMemoryIsCountedAndFreed(t *testing.T) {
	site(t, privateTable)
	const sharedKiB = `awk '$1 == "Shmem:" { print $2 }' /proc/meminfo`
	before, err := strconv.Atoi(root(t, sharedKiB))
	tb.Must(t, err)
	startJob(t, request(t, alice), "exec dd if=/dev/zero of=/dev/shm/f bs=64k", memoryMax, "OOMPolicy=continue").finish()
	if end := lastRecord(t, record.End); end.Signal != 9 || end.Left == nil || *end.Left < 16<<20 || *end.Left > tightMemory {
		t.Fatalf("the record is %s", root(t, "tail -n 1 "+tb.AuditFile))
	}
	await(t, fmt.Sprintf("[ $(%s) -lt %d ]", sharedKiB, before+8<<10))
}

func TestSweepUnitSeesTheNodesFoldersAndProcesses(t *testing.T) {
	site(t, privateTable)
	expect(t, root(t, "systemctl is-enabled imp-sweep.timer; systemctl is-active imp-sweep.timer"), "enabled\nactive")
	j := startShell(t, request(t, alice))
	daemon := j.ask("echo mine >/tmp/f; setsid sleep 600 <&- >&- 2>&- & echo $!")
	root(t, "kill -KILL $(pgrep --parent "+j.property("MainPID")+")")
	// What the first release with private folders left.
	root(t, "cd /tmp; mkdir -m 700 imp-job-old-00@node1; mkdir -m 1777 imp-job-old-00@node1/files")
	root(t, "systemctl start imp-sweep.service; [ ! -e /tmp/imp-job-old-00@node1 ]")
	expect(t, root(t, "cat /proc/"+daemon+"/root/tmp/f; kill -KILL "+daemon), "mine")
	j.finish()
	await(t, "systemctl start imp-sweep.service && "+noPrivateFolders)

	site(t, "[exec.private]\ndirs = ['/var/tmp']") // only a disk needs sweeping, and Debian 13 keeps /tmp in memory
	const doctor = "imp-client doctor --json | grep -o '[^\"]*imp-sweep.timer is[^\"]*' || true"
	expect(t, root(t, doctor), "")
	change(t, "systemctl stop imp-sweep.timer", "systemctl start imp-sweep.timer")
	expect(t, root(t, doctor), "nothing sweeps .*")
}
