package jobspec

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"imp/internal/cli"
	"imp/internal/hint"
)

// Decode returns the command of a jobspec exactly as it stands there, or says
// why it cannot. Its errors do not quote the jobspec.
func Decode(data []byte) (Command, error) {
	top, err := document(data)
	if err != nil {
		return Command{}, fmt.Errorf("the payload is not an RFC 25 jobspec: %w", err)
	}
	var r reader
	tasks := r.list(top["tasks"], "tasks")
	if len(tasks) != 1 {
		r.fail("tasks", "does not have exactly one command")
		return Command{}, r.err
	}
	task := r.object(tasks[0], "task", "command", "count")
	system := r.object(r.object(top["attributes"], "attributes", "system")["system"], "attributes.system", "cwd", "environment")
	c := Command{Env: r.environment(system["environment"]), Tasks: taskCount(task["count"])}
	for _, arg := range r.list(task["command"], "command") {
		c.Args = append(c.Args, r.text(arg, "command"))
	}
	if len(c.Args) == 0 {
		r.fail("tasks", "does not have exactly one command")
	}
	if !absent(system["cwd"]) {
		if c.Dir = r.text(system["cwd"], "cwd"); c.Dir != "" && !strings.HasPrefix(c.Dir, "/") {
			r.fail("cwd", "is not absolute")
		}
	}
	if r.err != nil {
		return Command{}, r.err
	}
	return c, nil
}

// Resembles reports whether data was meant to be a jobspec, in whatever syntax or encoding.
func Resembles(data []byte) bool {
	data = bytes.ReplaceAll(data, []byte{0}, nil)
	return bytes.Contains(data, []byte("tasks")) && bytes.Contains(data, []byte("command"))
}

var yamlKey = regexp.MustCompile(`(?m)^(version|resources|tasks|attributes):`)

// document returns the top of a jobspec of version 1.
func document(data []byte) (object, error) {
	const makeOne = "imp-client sign -- COMMAND makes one"
	text, err := cli.Text(data)
	if err != nil {
		return nil, fmt.Errorf("it is %w", err)
	}
	switch err := cli.CheckJSON(text); {
	case err == nil:
	case yamlKey.Match(text):
		return nil, hint.New("it is YAML, and only JSON is read", "convert it, as with yq -o json")
	case bytes.IndexByte(text, '{') < 0:
		return nil, hint.New("it is not JSON", makeOne)
	default:
		return nil, fmt.Errorf("it is not JSON: %w", err)
	}
	var r reader
	top := r.object(bytes.TrimSpace(text), "top level", "version", "tasks", "attributes")
	if version, _ := strconv.ParseFloat(string(top["version"]), 64); r.err == nil && version != 1 {
		return nil, hint.New("its version is missing, or not the number 1", makeOne)
	}
	return top, r.err
}

// An object leaves its values undecoded.
type object map[string]json.RawMessage

// A reader takes valid JSON apart, and remembers its first fault. encoding/json
// alone would replace what is not UTF-8, take null for "" and drop a repeated key.
type reader struct{ err error }

func (r *reader) fail(part, problem string) {
	if r.err == nil {
		r.err = fmt.Errorf("the jobspec's %s %s", part, problem)
	}
}

func (r *reader) failWithHint(part, problem, step string) {
	if r.err == nil {
		r.fail(part, problem)
		r.err = hint.Add(r.err, "%s", step)
	}
}

func absent(raw json.RawMessage) bool { return raw == nil || string(raw) == "null" }

// members calls visit with each key, still in its quotes, and each value.
func (r *reader) members(raw json.RawMessage, part string, visit func(key, value json.RawMessage)) {
	if absent(raw) {
		return
	}
	d := json.NewDecoder(bytes.NewReader(raw))
	if open, _ := d.Token(); open != json.Delim('{') {
		r.fail(part, "is not an object")
		return
	}
	for d.More() {
		start := d.InputOffset()
		d.Token() // neither this nor Decode fails on valid JSON
		key := bytes.TrimLeft(raw[start:d.InputOffset()], ", \t\r\n")
		var value json.RawMessage
		d.Decode(&value)
		visit(key, value)
	}
}

// object returns the members with these keys, which may be in any case.
func (r *reader) object(raw json.RawMessage, part string, keys ...string) object {
	found := object{}
	r.members(raw, part, func(quoted, value json.RawMessage) {
		var key string
		json.Unmarshal(quoted, &key)
		if key = strings.ToLower(key); !slices.Contains(keys, key) {
			return
		}
		if found[key] != nil {
			r.fail(part, "has the key "+key+" twice")
		}
		found[key] = value
	})
	return found
}

func (r *reader) list(raw json.RawMessage, part string) (items []json.RawMessage) {
	if !absent(raw) && json.Unmarshal(raw, &items) != nil {
		r.failWithHint(part, "is not a list", "put it in [ ]")
	}
	return items
}

func (r *reader) text(raw json.RawMessage, part string) (s string) {
	switch {
	case raw[0] != '"' || json.Unmarshal(raw, &s) != nil:
		r.failWithHint(part, "has a value that is not a string", "put it in quotes")
	case !utf8.Valid(raw) || strings.ContainsRune(s, utf8.RuneError) && hasLoneSurrogate(raw):
		r.failWithHint(part, "is not UTF-8, and would run changed", "save the jobspec as UTF-8, and sign it again")
	case strings.Contains(s, "\x00"):
		r.fail(part, "contains NUL, which no program can be given")
	}
	return s
}

// escape matches a pair of surrogates, a lone one (its group), or any other escape.
var escape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)`)

// hasLoneSurrogate finds what Python writes for a byte that is not UTF-8, such as \udce9.
func hasLoneSurrogate(quoted []byte) bool {
	return slices.ContainsFunc(escape.FindAllSubmatch(quoted, -1), func(match [][]byte) bool { return match[1] != nil })
}

// environment returns NAME=value in order of name. A null value means unset.
func (r *reader) environment(raw json.RawMessage) []string {
	const part = "environment"
	values := object{}
	r.members(raw, part, func(key, value json.RawMessage) {
		name := r.text(key, part)
		if name == "" || strings.Contains(name, "=") {
			r.fail(part, "has a malformed name")
		}
		if earlier, repeated := values[name]; repeated && !bytes.Equal(earlier, value) {
			r.fail(part, "sets a variable twice")
		}
		values[name] = value
	})
	env := []string{}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !absent(values[name]) {
			env = append(env, name+"="+r.text(values[name], part))
		}
	}
	return env
}

// taskCount returns 0 unless the count asks for several tasks.
func taskCount(raw json.RawMessage) (several int) {
	var count map[string]int
	json.Unmarshal(raw, &count) // only a warning depends on it
	for _, n := range count {
		if n > 1 {
			several = max(several, n)
		}
	}
	return several
}
