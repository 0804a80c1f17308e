package fluxsite

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"strings"

	"imp/internal/doctor/asuser"
)

// A Unit is what systemd would start as flux.service.
type Unit struct {
	User, Program, ConfigPath string
	// NoNewPrivileges is the setting alone. Which others imply it depends on systemd's version.
	NoNewPrivileges bool
}

// show returns a unit's properties as systemctl prints them, or "" if systemd does not run.
func show(unit, properties string) string {
	text, _ := asuser.Command{Patience: patience}.Run("/bin/systemctl", "show", "--property="+properties, unit)
	return text
}

func showUnit() Unit {
	return parseUnit(show("flux.service", "User,ExecStart,Environment,NoNewPrivileges"))
}

// parseUnit lets the broker's last option win, and then FLUX_CONF_DIR, as the broker does.
func parseUnit(shown string) Unit {
	const value = `['"]?([^\s'"]+)`
	start := last(shown, `(?m)^ExecStart=(.*)`)
	before, options, _ := strings.Cut(start, " broker ")
	return Unit{
		User:    last(shown, `(?m)^User=(.*)`),
		Program: last(before, `(/[^\s'"=]*/flux)\s*$`),
		ConfigPath: cmp.Or(last(" "+options, `\s(?:--config-path[=\s]\s*|-c\s*)`+value),
			last(before, `\bFLUX_CONF_DIR=`+value), last(shown, `(?m)^Environment=.*\bFLUX_CONF_DIR=`+value)),
		NoNewPrivileges: last(shown, `(?m)^NoNewPrivileges=(.*)`) == "yes",
	}
}

// last returns the group of the last match.
func last(text, pattern string) (group string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		group = match[1]
	}
	return group
}

// ManagerPID returns the process of the owner's systemd, which starts the jobs under sdexec.
func (s Site) ManagerPID() string {
	return strings.TrimPrefix(show(fmt.Sprintf("user@%d.service", s.ownerUID), "MainPID"), "MainPID=")
}

// LoginUIDIsLocked reports whether the owner's systemd has a login uid that the kernel lets no job change.
// Only root can ask the kernel.
func (s Site) LoginUIDIsLocked() bool {
	const unset = "4294967295"
	uid, err := os.ReadFile("/proc/" + s.ManagerPID() + "/loginuid")
	if err != nil || string(uid) == unset {
		return false
	}
	status, _ := asuser.Command{Patience: patience}.Run("/sbin/auditctl", "-s")
	return strings.Contains(status, "loginuid_immutable 1")
}

// NoNewPrivs reports whether the kernel ignores the setuid bit for a process of the owner's, and its children.
func (s Site) NoNewPrivs(pid string) (set, known bool) {
	status, _ := os.ReadFile("/proc/" + pid + "/status")
	flag := last(string(status), `(?m)^NoNewPrivs:\s*(\d)`)
	// In another pid namespace, the number means another process.
	isOwners := last(string(status), `(?m)^Uid:\s*(\d+)`) == fmt.Sprint(s.ownerUID)
	return flag == "1", flag != "" && isOwners
}
