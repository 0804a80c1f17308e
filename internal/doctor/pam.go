package doctor

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"imp/internal/doctor/checklist"
)

const (
	pamDir, pamVendorDir = "/etc/pam.d/", "/usr/lib/pam.d/"
	maxPAMIncludes       = 16
)

// pamModuleDirs are where distributions keep modules.
var pamModuleDirs = []string{"/lib/*/security", "/lib*/security", "/usr/lib/*/security", "/usr/lib*/security"}

// A pamRule is a line of pam.d(5) that names a module.
type pamRule struct{ file, control, module string }

var pamLine = regexp.MustCompile(`(?i)^-?(auth|account|password|session)\s+(\[[^]]*\]|required|requisite|sufficient|optional|include|substack)\s+(\S+)`)

// checkPAM reads the stack. It runs no module: a session has effects.
func (e *exam) checkPAM() {
	c := e.Check("pam")
	if !e.config.Exec.PAM {
		c.Add(ok, "not used: exec.pam-support is false")
		return
	}
	file := pamFile("flux")
	if _, err := os.Stat(file); errors.Is(err, fs.ErrNotExist) {
		c.Add(fault, "exec.pam-support is true, but there is no %s", file).
			Hint("install -m 644 %s %s", e.installed("share/imp/flux.pam"), file)
		return
	}
	for _, kind := range []string{"auth", "session"} { // for credentials, and for the session
		before := len(e.Findings)
		rules := readPAM(c, file, kind, nil)
		if len(e.Findings) > before {
			return
		}
		checkPAMRules(c, file, kind, rules)
		if kind == "session" {
			e.checkPAMSuitsFlux(c, rules)
		}
	}
	c.Conclude("%s has auth and session rules, and their modules are installed", file)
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

// readPAM returns the rules of one kind in file and in what it includes.
func readPAM(c checklist.Check, file, kind string, includers []string) (rules []pamRule) {
	if slices.Contains(includers, file) || len(includers) > maxPAMIncludes {
		c.Add(fault, "%s includes itself", file).Hint("remove that line from %s", includers[len(includers)-1])
		return nil
	}
	var data []byte
	err := rootsFile(file)
	if err == nil {
		data, err = os.ReadFile(file)
	}
	if !passesTrust(c, "", err, "create it, or remove the line that includes it") {
		return nil
	}
	for line := range strings.Lines(strings.ReplaceAll(string(data), "\\\n", " ")) {
		line, _, _ = strings.Cut(line, "#")
		line = strings.Trim(line, " \t\n") // libpam keeps a CR, as part of the module's name
		words, match := strings.Fields(line), pamLine.FindStringSubmatch(line)
		switch {
		case line == "":
		case strings.Contains(line, "\r"):
			c.Add(fault, "%s has CRLF line ends, which libpam misreads", file).
				Hint(`sed -i 's/\r$//' %s`, quoted(file))
			return nil
		case len(words) >= 2 && words[0] == "@include":
			rules = append(rules, readPAM(c, pamFile(words[1]), kind, append(includers, file))...)
		case match == nil:
			c.Add(fault, "%s: libpam cannot read the line %.80q", file, line).
				Hint("the form is session required pam_limits.so")
		case !strings.EqualFold(match[1], kind):
		case strings.EqualFold(match[2], "include") || strings.EqualFold(match[2], "substack"):
			rules = append(rules, readPAM(c, pamFile(match[3]), kind, append(includers, file))...)
		default:
			rules = append(rules, pamRule{file, strings.ToLower(match[2]), match[3]})
		}
	}
	return rules
}

func checkPAMRules(c checklist.Check, file, kind string, rules []pamRule) {
	if len(rules) == 0 {
		c.Add(fault, "%s has no %s rule, so libpam takes those meant for other services", file, kind).
			Hint("echo '%s required pam_permit.so' >> %s", kind, quoted(file))
	}
	certain := true // no earlier rule can end the stack or jump
	for _, r := range rules {
		binding := r.control == "required" || r.control == "requisite"
		switch path := findPAMModule(r.module); {
		case path == "" && binding:
			c.Add(fault, "%s requires %s, which is not installed", r.file, r.module).
				Hint("install it, or remove its line")
		case path == "":
		case binding && certain && filepath.Base(path) == "pam_deny.so":
			c.Add(fault, "%s refuses every job through pam_deny.so", r.file).Hint("remove its %s line", kind)
		default:
			passesTrust(c, r.file+": ", rootsFile(path), "install it again")
		}
		certain = certain && (binding || r.control == "optional")
	}
}

// checkPAMSuitsFlux warns of session modules that are right for a login and wrong for a job.
func (e *exam) checkPAMSuitsFlux(c checklist.Check, rules []pamRule) {
	for _, r := range rules {
		mend := "remove its line from " + r.file
		if r.file != pamFile("flux") {
			mend = "logins may need it, so list the other modules of " + r.file + " in " + pamFile("flux") + " in place of including that file"
		}
		switch module := filepath.Base(r.module); {
		case module == "pam_systemd.so":
			c.Add(warning, "%s has pam_systemd.so, which is incompatible with Flux: it moves a job out of the cgroup in which Flux limits and tracks it", r.file).
				Hint("%s", mend)
		case module == "pam_loginuid.so" && e.flux.usesSdexec():
			c.Add(warning, "%s has pam_loginuid.so, which can fail under Flux's sdexec, where the login uid is set already", r.file).
				Hint("%s", mend)
		}
	}
}

func findPAMModule(name string) string {
	candidates := []string{name}
	if !filepath.IsAbs(name) {
		candidates = nil
		for _, pattern := range pamModuleDirs {
			dirs, _ := filepath.Glob(pattern)
			for _, dir := range dirs {
				candidates = append(candidates, dir+"/"+name)
			}
		}
	}
	for _, path := range candidates {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			return path
		}
	}
	return ""
}
