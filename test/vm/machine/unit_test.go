package machine

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

// With a limit below 1000 pages, the kernel's choice of a victim ignores OOM scores.
var (
	tightMemory = int64(max(48<<20, 2000*os.Getpagesize()))
	memoryMax   = fmt.Sprint("MemoryMax=", tightMemory)
)

func TestDoctorFindsNoFault(t *testing.T) {
	tb.WriteFile(t, siteFile, strings.Replace(execTable, `"/bin/sh", `, "", 1)+privateTable, 0o644)
	expect(t, root(t, "imp-client doctor"), `.*ok +munge .*`)
}

func TestTransientUnitWithMemoryMaxAndDevicePolicy(t *testing.T) {
	site(t)
	if !unified() {
		output, _ := startJob(t, confined(t), "echo ran").finish()
		expect(t, output, "flux-imp: [^\n]*device containment policy[^\n]*\n.*")
		lastRecord(t, record.Refuse)
		return
	}
	j := startShell(t, confined(t), "MemoryMax=100M")
	expect(t, j.ask("id"), `uid=61002\(alice\) gid=61002\(alice\) groups=61002\(alice\),61011\(staff1\),61012\(staff2\)( context=.*)?`)
	expect(t, j.ask("cat /proc/self/cgroup"), "0::/system.slice/"+j.unit+"(/.*)?")
	expect(t, read("/sys/fs/cgroup/system.slice/"+j.unit+"/memory.max"), "104857600\n")
	expect(t, j.property("ActiveState"), "active")
	j.isConfined()
	j.ask("dd if=/dev/zero of=/dev/null bs=30M count=1")
	j.exits(0)

	end := lastRecord(t, record.End)
	await(t, "journalctl -q _UID=0 IMP_EVENT=end IMP_USER=61002 IMP_ID="+end.ID+" | grep .")
	if c := end.Cgroup; c == nil || c.CPUSeconds == nil || *c.CPUSeconds <= 0 || c.OOMKills == nil || *c.OOMKills != 0 {
		t.Fatalf("the totals are wrong: %s", root(t, "tail -n 1 "+tb.AuditFile))
	}
	if read("/sys/fs/cgroup/system.slice/memory.peak") != "" { // Linux 5.19
		if peak := end.Cgroup.PeakBytes; peak == nil || *peak < 30<<20 || *peak > 100<<20 {
			t.Fatalf("the peak is wrong: %s", root(t, "tail -n 1 "+tb.AuditFile))
		}
	}
}

func TestUnitWaitsForDaemonsUntilKilled(t *testing.T) {
	site(t)
	j := startShell(t, request(t, alice))
	daemon := j.ask("(setsid sleep 6000 >/dev/null 2>&1 & echo $!)")
	j.stdin.Close()
	await(t, "systemctl is-active "+j.unit+" | grep deactivating")
	root(t, "kill -0 "+daemon+"; systemctl kill --kill-who=main --signal=USR1 "+j.unit)
	j.exits(0)
	await(t, "[ ! -e /proc/"+daemon+" ]")
}

func TestJobRunsOutOfMemory(t *testing.T) {
	for name, script := range map[string]string{
		"one large process":    "exec dd if=/dev/zero of=/dev/null bs=200M count=1",
		"a file in memory":     "exec dd if=/dev/zero of=/dev/shm/f bs=64k",
		"many small processes": "for i in $(seq 600); do sleep 6000 & done; wait",
	} {
		t.Run(name, func(t *testing.T) {
			log := withPAM(t, "")
			t.Cleanup(func() { root(t, "rm -f /dev/shm/f") })
			j := startShell(t, request(t, alice), memoryMax, "TasksMax=infinity", "OOMPolicy=continue")
			id := lastRecord(t, record.Start).ID
			kills := "/sys/fs/cgroup/system.slice/" + j.unit + "/memory.events"
			if !unified() {
				kills = "/sys/fs/cgroup/memory/system.slice/" + j.unit + "/memory.oom_control"
			}
			j.stdin.Write([]byte(script + "\n"))
			tb.Eventually(t, "the kernel kills", func() bool { return !strings.Contains(read(kills), "oom_kill 0") })
			if !strings.HasPrefix(script, "exec ") { // some of its processes live on
				root(t, "systemctl kill --kill-who=main --signal=USR1 "+j.unit)
			}
			output, _ := j.finish()

			end := lastRecord(t, record.End)
			counted := end.Cgroup != nil && end.Cgroup.OOMKills != nil && *end.Cgroup.OOMKills > 0
			if end.ID != id || end.Signal != 9 || unified() && !counted {
				t.Fatalf("the record is %s\nthe output: %.1000s", root(t, "tail -n 1 "+tb.AuditFile), output)
			}
			expect(t, read(log), "open_session\nclose_session\n")
			await(t, "! pgrep -u alice")
		})
	}
}

func TestTotalsOutlastAFullCgroupWhoseFrontWasKilled(t *testing.T) {
	if !unified() {
		t.Skip("with cgroup v1, a unit's end does not follow its memory cgroup")
	}
	withPAM(t, "")
	t.Cleanup(func() { root(t, "rm -f /dev/shm/f") })
	j := startShell(t, request(t, alice), memoryMax)
	j.ask(fmt.Sprint("head -c ", tightMemory-30<<20, " /dev/zero >/dev/shm/f"))
	root(t, "kill -KILL "+j.property("MainPID"))
	j.finish()
	await(t, "! pgrep -U 61001")
	if end := lastRecord(t, record.End); end.Cgroup == nil || end.Cgroup.CPUSeconds == nil || end.Cgroup.OOMKills == nil {
		t.Fatalf("the record is %s", root(t, "tail -n 1 "+tb.AuditFile))
	}
}

func TestTemplateUnitAsInstalled(t *testing.T) {
	site(t)
	tb.WriteFile(t, "/run/imp/jobs/demo.J", sign(t, alice, `-- sh -c 'echo I am $(id -un); exec sleep 6000'`), 0o644)
	change(t, "systemctl start imp-shell@demo", "systemctl stop imp-shell@demo")
	await(t, "journalctl -q -t imp-shell | grep 'I am alice'")
	root(t, "systemctl stop imp-shell@demo")
	if end := lastRecord(t, record.End); end.Signal != 15 {
		t.Fatalf("the job ended by signal %d", end.Signal)
	}
}
