// Package jobspec builds and reads the part of an RFC 25 jobspec that says what to run.
package jobspec

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"imp/internal/hint"
)

// A Command is one task, with all that it starts with.
type Command struct {
	Args []string
	Dir  string
	Env  []string // NAME=value
	// Tasks is how many tasks a decoded jobspec asks for, if that is more than one.
	Tasks int
}

type jobspec struct {
	Version    int        `json:"version"`
	Resources  []resource `json:"resources"`
	Tasks      []task     `json:"tasks"`
	Attributes struct {
		System struct {
			Duration    float64           `json:"duration"`
			Cwd         string            `json:"cwd"`
			Environment map[string]string `json:"environment"`
		} `json:"system"`
	} `json:"attributes"`
}

type resource struct {
	Type  string     `json:"type"`
	Count int        `json:"count"`
	Label string     `json:"label,omitempty"`
	With  []resource `json:"with,omitempty"`
}

type task struct {
	Command []string       `json:"command"`
	Slot    string         `json:"slot"`
	Count   map[string]int `json:"count"`
}

// Encode returns a jobspec that runs c once, on one core, with no time limit.
func (c Command) Encode() ([]byte, error) {
	spec := jobspec{
		Version:   1,
		Resources: []resource{{Type: "slot", Count: 1, Label: "task", With: []resource{{Type: "core", Count: 1}}}},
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
	system.Cwd, system.Environment = c.Dir, map[string]string{}
	for _, entry := range slices.Backward(c.Env) { // of two alike the first counts, as for getenv
		name, value, ok := strings.Cut(entry, "=")
		if notUTF8(entry) {
			return nil, hint.Add(fmt.Errorf("the variable %q is not UTF-8, which a jobspec cannot hold", name),
				"unset it")
		}
		if ok && name != "" {
			system.Environment[name] = value
		}
	}
	return json.Marshal(spec)
}

func notUTF8(s string) bool { return !utf8.ValidString(s) }
