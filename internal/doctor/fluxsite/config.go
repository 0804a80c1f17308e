package fluxsite

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// Steps are what Flux runs as root around a job. Each has a table in [job-manager].
var Steps = []string{"prolog", "epilog", "housekeeping"}

// Perilog is the plugin without which Flux runs no prolog and no epilog.
const Perilog = "perilog.so"

// A Step is a prolog, an epilog or housekeeping that the config turns on.
type Step struct {
	Command []string // if empty, Flux runs "IMP run NAME"
	PerRank bool     `json:"per-rank"`
}

// Config is the part of Flux's settings that concerns an IMP.
type Config struct {
	Exec struct {
		Imp, Service, Method string
		Shell                string `json:"job-shell"`
	}
	Manager struct {
		Prolog, Epilog, Housekeeping *Step
		Plugins                      []struct{ Load, Remove string }
	} `json:"job-manager"`
	// ExecKeys are all the keys of [exec].
	ExecKeys []string `json:"-"`
}

// ParseConfig takes what `flux config get` prints.
func ParseConfig(text string) (*Config, error) {
	var c Config
	if err := json.Unmarshal([]byte(text), &c); err != nil {
		return nil, fmt.Errorf("flux config get: %w", err)
	}
	var tables struct{ Exec map[string]json.RawMessage }
	err := json.Unmarshal([]byte(text), &tables)
	c.ExecKeys = slices.Sorted(maps.Keys(tables.Exec))
	return &c, err
}

// Step returns one of Steps, or nil if it is off.
func (c *Config) Step(name string) *Step {
	return []*Step{c.Manager.Prolog, c.Manager.Epilog, c.Manager.Housekeeping}[slices.Index(Steps, name)]
}

// LoadsPerilog reports whether a broker that starts with c loads Perilog.
func (c *Config) LoadsPerilog() (loads bool) {
	for _, entry := range c.Manager.Plugins {
		removed, _ := path.Match(strings.Replace(entry.Remove, "all", "*", 1), Perilog)
		loaded, _ := path.Match(path.Base(entry.Load), Perilog)
		loads = loads && !removed || loaded
	}
	return loads
}
