package doctor

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"imp/internal/doctor/checklist"
)

const pamDir, pamVendorDir = "/etc/pam.d/", "/usr/lib/pam.d/"

// checkPAM finds what is wrong with a stack although launches succeed. Only a launch runs the modules.
func (e *exam) checkPAM() {
	c, file := e.Check("pam"), pamFile("flux")
	if !e.config.Exec.PAM {
		c.Add(ok, "not used: exec.pam-support is false")
		return
	}
	if _, err := os.Stat(file); errors.Is(err, fs.ErrNotExist) {
		c.Add(fault, "exec.pam-support is true, but there is no %s", file).
			Hint("install -m 644 %s %s", e.installed("share/imp/flux.pam"), file)
		return
	}
	e.checkPAMFile(c, file, map[string]bool{})
	c.Conclude("jobs use the stack in %s; doctor --launch USER runs it", file)
}

func pamFile(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	if _, err := os.Stat(pamDir + name); err != nil && isSmallFile(pamVendorDir+name) {
		return pamVendorDir + name
	}
	return pamDir + name
}

// pamRule matches a line of pam.d(5): its type and control, or else @include, and then its module or file.
var pamRule = regexp.MustCompile(`(?im)^[ \t]*(?:-?(auth|session)\s+(\[[^]]*\]|\w+)|@include)[\s\\]+([^\s#]+)`)

func (e *exam) checkPAMFile(c checklist.Check, file string, seen map[string]bool) {
	if seen[file] || !passesTrust(c, "", rootsFile(file), "create it, or remove the line that includes it") {
		return
	}
	seen[file] = true
	mend := "remove its line from " + file
	if own := pamFile("flux"); file != own {
		mend = "logins may need it, so list the other modules of " + file + " in " + own +
			" in place of including that file"
	}
	data, err := os.ReadFile(file)
	passesTrust(c, "", err, "")
	for _, rule := range pamRule.FindAllStringSubmatch(string(data), -1) {
		switch control, module := strings.ToLower(rule[2]), rule[3]; {
		case control == "" || control == "include" || control == "substack":
			e.checkPAMFile(c, pamFile(module), seen)
		case filepath.Base(module) == "pam_systemd.so":
			c.Add(warning, "%s has pam_systemd.so, which is incompatible with Flux: it moves a job out of the cgroup "+
				"in which Flux limits and tracks it", file).Hint("%s", mend)
		case filepath.Base(module) == "pam_loginuid.so" && e.usesSdexec() && e.flux.LoginUIDIsLocked():
			c.Add(warning, "%s has pam_loginuid.so, which fails under Flux's sdexec, "+
				"because the owner's systemd has a login uid that is immutable", file).
				Hint("have systemd-user skip pam_loginuid.so for the owner, as SECURITY.md shows")
		case filepath.IsAbs(module) && isSmallFile(module):
			passesTrust(c, file+": ", rootsFile(module), "")
		}
	}
}
