package admin

import (
	"os"
	"path/filepath"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

func TestDoctorKnowsThatMissingFoldersAreMade(t *testing.T) {
	Configure(t, healthy)
	alter(t, "mount -t tmpfs -o mode=755 tmpfs /var", "umount /var")
	found := doctor(t, Root)
	found.find(t, "audit", checklist.OK, "will make /var/log/imp")
	found.find(t, "once", checklist.OK, "will make it")
	if made, _ := os.ReadDir("/var"); len(made) > 0 {
		t.Errorf("doctor made %v", made)
	}
}

func TestDoctorChecksTheDirectory(t *testing.T) {
	WriteFile(t, "/etc/nsswitch.conf", "passwd: files extrausers\ngroup: files\n", 0o644)
	WriteFile(t, "/var/lib/extrausers/passwd", "carol:x:62000:62000::/:/bin/sh\n", 0o644)
	Configure(t, healthy+"revoked.carol = 2026-01-01T00:00:00Z")
	found := doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "exec", checklist.Warning, "write the uid 62000")

	Must(t, os.Remove("/var/lib/extrausers/passwd")) // now that source is unavailable
	found = doctor(t, Root)
	found.find(t, "directory", checklist.Warning, "unavailable")
	found.find(t, "exec", checklist.Fault, "the lookup failed")
	Configure(t, healthy+"revoked.62000 = 2026-01-01T00:00:00Z")
	doctor(t, Root).require(t, 0, 1)
}

func TestDoctorTriesPrivateFolders(t *testing.T) {
	WriteFile(t, firstFile, healthy, 0o644)
	Configure(t, "[exec.private]\ndirs = [\"/dev/shm\"]\n")
	inNamespace := func(setup string) findings {
		return parseFindings(t, Run(t, Root.Command("unshare", "--mount", "sh", "-c", setup+"; exec $0 doctor --json", Client), ""))
	}
	inNamespace("mount --make-rshared /").find(t, "private", checklist.OK, "its own /dev/shm")
	inNamespace(":").find(t, "private", checklist.Warning, "make-rshared")
	inNamespace("mount -t tmpfs -o ro tmpfs /dev/shm").find(t, "private", checklist.Fault, "/dev/shm: read-only")
	inNamespace("mount -t tmpfs -o mode=777 tmpfs /dev/shm").find(t, "private", checklist.Fault, "bad file permissions")
	doctor(t, Guest).find(t, "private", checklist.Skipped, "as root")
	if left, _ := filepath.Glob("/dev/shm/imp-job-*"); left != nil {
		t.Errorf("doctor left %v", left)
	}

	requireAll(t, client(t, Guest, "", "config").OK(t), "[exec.private]\ndirs = [\"/dev/shm\"]  # "+ConfigFile, `allowed-users = ["flux"]`)
	explained := client(t, Root, Guest.Sign(t, "", "--", "true"), "explain", "--json", "--owner", "flux", "--shell", Shell)
	parseFindings(t, explained).find(t, "private", checklist.Warning, "make-rshared")
}
