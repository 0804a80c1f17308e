package machine

import (
	"slices"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

const (
	privateTable     = "[exec.private]\ndirs = [\"/tmp\", \"/dev/shm\"]"
	noPrivateFolders = "! ls -A /tmp /dev/shm | grep imp-job-"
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
	expect(t, root(t, "ls {/tmp,/dev/shm}/imp-job-"+start.ID+"-*/files/secret | wc -l"), "2")
	expect(t, as(t, alice, "find /tmp /dev/shm -name secret 2>/dev/null || true"), "")
	if now := read("/proc/1/mountinfo"); now != mounts {
		t.Fatalf("the node's mounts were\n%s\nand are\n%s", mounts, now)
	}
	j.exits(0)
	if end := lastRecord(t, record.End); end.Left == nil || *end.Left < 2<<20 {
		t.Fatalf("the record is %s", root(t, "tail -n 1 "+tb.AuditFile))
	}
	await(t, noPrivateFolders)
}

func TestPrivateMemoryIsCountedAndFreed(t *testing.T) {
	site(t, privateTable)
	startJob(t, request(t, alice), "exec dd if=/dev/zero of=/dev/shm/f bs=64k", memoryMax, "OOMPolicy=continue").finish()
	if end := lastRecord(t, record.End); end.Signal != 9 || end.Left == nil || *end.Left < 16<<20 || *end.Left > tightMemory {
		t.Fatalf("the record is %s", root(t, "tail -n 1 "+tb.AuditFile))
	}
	await(t, noPrivateFolders)
	expect(t, root(t, "df --output=used /dev/shm | tail -n 1"), " *0")
}
