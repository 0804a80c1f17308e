// Package fluxsite finds this node's Flux system instance, and reads what it will ask of an IMP.
package fluxsite

import (
	"cmp"
	"context"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/node/trust"
)

// A Site is where Flux is. A field is empty if nothing on the node tells.
type Site struct {
	Program    string // the flux command, which only root can change
	ConfigPath string // a folder, or one file
	Owner      string // the User of flux.service
	Sealed     bool   // flux.service has NoNewPrivileges
	// As is whom the flux command runs as, in place of this process's user.
	As *syscall.Credential
}

// Find looks where flux.service, FLUX_CONF_DIR, PATH and the allowed shells lead, and in the usual places.
func Find(allowedShells []string) Site {
	unit := serviceText()
	site := Site{Owner: last(unit, `(?m)^\s*User\s*=\s*(\S+)`)}
	site.Sealed = slices.Contains([]string{"yes", "true", "on", "1"}, last(unit, `(?m)^\s*NoNewPrivileges\s*=\s*(\S+)`))

	inPath, _ := exec.LookPath("flux")
	programs := []string{last(unit, `(/[^\s'"=]*/flux)\s+broker\b`), inPath}
	for _, shell := range allowedShells {
		if prefix, found := strings.CutSuffix(shell, shellInPrefix); found {
			programs = append(programs, prefix+"/bin/flux")
		}
	}
	for _, path := range append(programs, "/usr/bin/flux", "/usr/local/bin/flux") {
		if resolved, err := filepath.EvalSymlinks(path); err == nil && isRoots(path) {
			site.Program = resolved
			break
		}
	}

	site.ConfigPath = cmp.Or(os.Getenv("FLUX_CONF_DIR"), last(unit, `(?:--config-path[= ]|\s-c ?|FLUX_CONF_DIR=)(/[^\s'"\\]+)`))
	for _, dir := range []string{config.Root + "/system/conf.d", site.prefix() + "/etc/flux/system/conf.d"} {
		if _, err := os.Stat(dir); site.ConfigPath == "" && !os.IsNotExist(err) {
			site.ConfigPath = dir
		}
	}
	return site
}

const shellInPrefix = "/libexec/flux/flux-shell"

func (s Site) prefix() string {
	return strings.TrimSuffix(filepath.Dir(filepath.Dir(cmp.Or(s.Program, "/usr/bin/flux"))), "/")
}

func isRoots(path string) bool {
	fd, err := trust.Root.OpenFile(path, unix.O_PATH)
	if err == nil {
		unix.Close(fd)
	}
	return err == nil
}

// serviceText returns flux.service and then its drop-ins, as systemd would choose them, without comments.
func serviceText() string {
	var unit string
	dropIns := map[string]string{}
	for _, dir := range []string{"/lib", "/usr/lib", "/usr/local/lib", "/run", "/etc"} { // a later one wins
		if data, err := os.ReadFile(dir + "/systemd/system/flux.service"); err == nil {
			unit = string(data)
		}
		paths, _ := filepath.Glob(dir + "/systemd/system/flux.service.d/*.conf")
		for _, path := range paths {
			data, _ := os.ReadFile(path)
			dropIns[filepath.Base(path)] = string(data)
		}
	}
	if unit == "" {
		return ""
	}
	for _, name := range slices.Sorted(maps.Keys(dropIns)) {
		unit += "\n" + dropIns[name]
	}
	return regexp.MustCompile(`(?m)^\s*([#;]|Exec(StartPre|StartPost|Stop|Reload)).*$`).ReplaceAllString(unit, "")
}

// last returns the group of the last match, which is the one that counts in a unit.
func last(text, pattern string) (group string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		group = match[1]
	}
	return group
}

// DefaultShell returns the job shell that Flux uses unless exec.job-shell names another, or "".
func (s Site) DefaultShell() string {
	if path := s.ask("config", "builtin", "shell_path"); filepath.IsAbs(path) {
		return path
	}
	for _, prefix := range []string{s.prefix(), "/usr", "/usr/local"} {
		if _, err := os.Stat(prefix + shellInPrefix); err == nil {
			return prefix + shellInPrefix
		}
	}
	return ""
}

// RunningImp returns exec.imp as the system instance has it now, or "" if that does not answer.
func (s Site) RunningImp() string { return s.ask("config", "get", "exec.imp") }

// ask returns what the flux command prints, or "" if it fails. Without FLUX_URI it talks to the system instance.
func (s Site) ask(args ...string) string {
	if s.Program == "" {
		return ""
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, s.Program, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = "/", []string{"PATH=/usr/bin:/bin", "FLUX_LOCAL_CONNECTOR_RETRY_COUNT=0"}, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.As}
	output, err := cmd.Output()
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(output))
}
