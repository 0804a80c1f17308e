// Package jobspec builds and reads the part of an RFC 25 jobspec that says what to run.
package jobspec

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// A Command is one task, with all that it starts with.
type Command struct {
	Args []string
	Dir  string
	Env  []string // NAME=value
}

type jobspec struct {
	Version    int        `json:"version"`
	Resources  []resource `json:"resources"`
	Tasks      []task     `json:"tasks"`
	Attributes struct {
		System struct {
			Duration    float64            `json:"duration"`
			Cwd         string             `json:"cwd"`
			Environment map[string]*string `json:"environment"` // null means unset
		} `json:"system"`
	} `json:"attributes"`
}

type resource struct {
	Type  string          `json:"type"`
	Count json.RawMessage `json:"count"` // a number or a range
	Label string          `json:"label,omitempty"`
	With  []resource      `json:"with,omitempty"`
}

type task struct {
	Command []string       `json:"command"`
	Slot    string         `json:"slot"`
	Count   map[string]int `json:"count"`
}

// Encode returns a jobspec that runs c once, on one core, with no time limit.
func (c Command) Encode() ([]byte, error) {
	one := json.RawMessage("1")
	spec := jobspec{
		Version:   1,
		Resources: []resource{{Type: "slot", Count: one, Label: "task", With: []resource{{Type: "core", Count: one}}}},
		Tasks:     []task{{Command: c.Args, Slot: "task", Count: map[string]int{"per_slot": 1}}},
	}
	// JSON would replace such bytes, and the job would differ from the one asked for.
	if i := slices.IndexFunc(c.Args, notUTF8); i >= 0 {
		return nil, fmt.Errorf("argument %d is not UTF-8, which a jobspec cannot hold", i)
	}
	if notUTF8(c.Dir) {
		return nil, errors.New("the working directory's name is not UTF-8, which a jobspec cannot hold")
	}
	system := &spec.Attributes.System
	system.Cwd, system.Environment = c.Dir, map[string]*string{}
	for _, entry := range slices.Backward(c.Env) { // of two alike the first counts, as for getenv
		name, value, ok := strings.Cut(entry, "=")
		if notUTF8(entry) {
			return nil, fmt.Errorf("the variable %q is not UTF-8, which a jobspec cannot hold; hint: unset it", name)
		}
		if ok && name != "" {
			system.Environment[name] = &value
		}
	}
	return json.Marshal(spec)
}

func notUTF8(s string) bool { return !utf8.ValidString(s) }

// Decode returns the command of a jobspec. Its errors do not quote the jobspec.
func Decode(data []byte) (Command, error) {
	var spec jobspec
	if json.Unmarshal(data, &spec) != nil || spec.Version != 1 {
		return Command{}, errors.New("the payload is not an RFC 25 jobspec; hint: imp-client sign -- COMMAND")
	}
	if len(spec.Tasks) != 1 || len(spec.Tasks[0].Command) == 0 {
		return Command{}, errors.New("the jobspec does not have exactly one command")
	}
	system := spec.Attributes.System
	c := Command{Args: spec.Tasks[0].Command, Dir: system.Cwd, Env: []string{}}
	if c.Dir != "" && !strings.HasPrefix(c.Dir, "/") {
		return Command{}, errors.New("the jobspec's cwd is not absolute")
	}
	for _, name := range slices.Sorted(maps.Keys(system.Environment)) {
		if name == "" || strings.Contains(name, "=") {
			return Command{}, errors.New("the jobspec's environment has a malformed name")
		}
		if value := system.Environment[name]; value != nil {
			c.Env = append(c.Env, name+"="+*value)
		}
	}
	return c, nil
}
