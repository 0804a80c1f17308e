package admin

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "imp/test/testbed"
)

// knownTo239 are the settings of our units that systemd 239, RHEL 8's, has.
// Before adding one, look up its first version in systemd's NEWS.
var knownTo239 = strings.Fields(`
	After Also CapabilityBoundingSet Description Documentation ExecReload ExecStart InaccessiblePaths KillMode LimitCORE
	ListenStream LockPersonality MemoryDenyWriteExecute NoNewPrivileges PrivateDevices PrivateTmp ProtectControlGroups
	ProtectHome ProtectKernelModules ProtectKernelTunables ProtectSystem RemoveIPC Requires Restart RestartSec
	RestrictAddressFamilies RestrictNamespaces RestrictRealtime StateDirectory StateDirectoryMode SupplementaryGroups
	SyslogIdentifier SystemCallArchitectures SystemCallErrorNumber SystemCallFilter TimeoutStopSec Type UMask User
	WantedBy WatchdogSec AccuracySec Nice Group OnActiveSec OnBootSec OnUnitInactiveSec TimeoutStartSec`)

var unitSetting = regexp.MustCompile(`(?m)^(\w+)=.*\n`)

// as239Reads returns an installed unit without the settings that systemd 239 ignores, and their names.
func as239Reads(t *testing.T, unit string) (text string, ignored []string) {
	text = unitSetting.ReplaceAllStringFunc(read(t, UnitDir+"/"+unit), func(line string) string {
		if name, _, _ := strings.Cut(line, "="); !slices.Contains(knownTo239, name) {
			ignored = append(ignored, name)
			return ""
		}
		return line
	})
	return text, ignored
}

func TestManualSaysWhatSystemd239Ignores(t *testing.T) {
	units, err := filepath.Glob(UnitDir + "/*")
	Must(t, err)
	var ignored []string
	for _, unit := range units {
		_, names := as239Reads(t, filepath.Base(unit))
		ignored = append(ignored, names...)
	}
	_, section, _ := strings.Cut(read(t, Checkout()+"/docs/install.md"), "\n## On systemd 239\n")
	section, _, _ = strings.Cut(section, "\n## ")
	documented := firstGroups("`(\\w+)=`", section)
	slices.Sort(documented)
	if slices.Sort(ignored); len(units) == 0 || !slices.Equal(slices.Compact(ignored), documented) {
		t.Errorf("systemd 239 ignores %q, and install.md explains %q", ignored, documented)
	}
}

func TestStopEndsAJobWithoutTheSettingsThatSystemd239Ignores(t *testing.T) {
	Configure(t, healthy)
	t.Cleanup(StartSyslog) // systemd takes /dev/log with it
	s := StartSystemd(t)
	unit, _ := as239Reads(t, "imp-shell@.service")
	WriteFile(t, s.Units+"/imp-shell@.service", unit+"TimeoutStopSec=1\n", 0o644)
	s.Control(t, "daemon-reload")
	started := TempDir(t)
	Must(t, os.Chmod(started, 0o777))
	WriteFile(t, "/run/imp/jobs/old.J", Guest.Sign(t, "", "--", "sh", "-c", "trap '' TERM; setsid sleep 600 & touch "+started+"/yes; wait"), 0o644)
	s.Control(t, "start", "imp-shell@old")
	Eventually(t, "the job ignores TERM", func() bool { return sh(t, "ls "+started) != "" })

	s.Control(t, "stop", "imp-shell@old")
	if signal := s.Property(t, "imp-shell@old", "ExecMainStatus"); signal != "9" {
		t.Errorf("the front ended with %s", signal)
	}
	Eventually(t, "the job has gone", func() bool { return Root.Command("pgrep", "-u", Guest.Name).Run() != nil })
	Eventually(t, "its end is recorded", func() bool { return strings.Contains(sh(t, "tail -n 1 "+AuditFile), `"event":"end"`) })
}

func TestAgeingSparesJobsPrivateFolders(t *testing.T) {
	root := TempDir(t)
	left := sh(t, `cd `+root+`; mkdir -p etc/tmpfiles.d; cp /etc/passwd /etc/group etc; cp `+Prefix+`/lib/tmpfiles.d/imp.conf etc/tmpfiles.d
		for dir in tmp var/tmp; do
			mkdir -p $dir/imp-job-1/deep $dir/other; touch $dir/imp-job-1/deep/file $dir/other/file
			echo "d /$dir 1777 root root 0" >> etc/tmpfiles.d/ageing.conf
		done
		systemd-tmpfiles --root=`+root+` --clean; find tmp var/tmp -type f`)
	if left != "tmp/imp-job-1/deep/file\nvar/tmp/imp-job-1/deep/file\n" {
		t.Errorf("what is left:\n%s", left)
	}
}
