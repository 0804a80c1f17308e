package fluxsite

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"imp/internal/cli"
	"imp/internal/config/tomlfile"
)

// A Value is a setting of Flux's, with the file that set it last. Both are empty if none did.
type Value struct{ Text, File string }

// Steps are what Flux runs as root around a job. Each has a table in [job-manager].
var Steps = []string{"prolog", "epilog", "housekeeping"}

// Config is the part of Flux's settings that concerns an IMP.
type Config struct {
	Imp, Shell, Service, Method Value
	// Commands has an entry for each step that is turned on. Its text is the
	// words of its command. With no text, Flux runs the step through Imp.
	Commands map[string]Value
	// Strays are keys of the IMP's [exec] that were written in Flux's [exec].
	Strays []Value
}

// ReadConfig merges the files key by key, as the broker does.
func (s Site) ReadConfig() (*Config, error) {
	paths := []string{s.ConfigPath}
	if info, err := os.Stat(s.ConfigPath); err != nil {
		return nil, err
	} else if info.IsDir() {
		entries, err := os.ReadDir(s.ConfigPath)
		if err != nil {
			return nil, err
		}
		paths = nil
		for _, entry := range entries {
			if name := entry.Name(); strings.HasSuffix(name, ".toml") && !strings.HasPrefix(name, ".") {
				paths = append(paths, filepath.Join(s.ConfigPath, name))
			}
		}
	}
	c := &Config{Commands: map[string]Value{}}
	for _, path := range paths {
		if err := c.merge(path); err != nil {
			return nil, err
		}
	}
	return c, nil
}

var impKeys = strings.Fields(`allowed-users allowed-shells allowed-environment allow-unprivileged-exec pam-support
	raise-exceptions kill-leftovers require-claims revoked private`)

func (c *Config) merge(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path) // a pipe would hang us
	}
	data, err := cli.ReadText(path)
	if err != nil {
		return err
	}
	root, err := tomlfile.Parse(path, data)
	if err != nil {
		return err
	}
	if exec := root.Table("exec"); exec != nil {
		for key, value := range map[string]*Value{"imp": &c.Imp, "job-shell": &c.Shell, "service": &c.Service, "method": &c.Method} {
			if exec.Has(key) {
				*value = Value{exec.String(key, ""), path}
			}
		}
		for _, key := range exec.Keys() {
			if slices.Contains(impKeys, key) {
				c.Strays = append(c.Strays, Value{key, path})
			}
		}
	}
	if manager := root.Table("job-manager"); manager != nil {
		for _, step := range Steps {
			if t := manager.Table(step); t != nil && (t.Has("command") || c.Commands[step].Text == "") {
				c.Commands[step] = Value{strings.Join(t.Strings("command", nil), " "), path}
			}
		}
	}
	return root.Err()
}
