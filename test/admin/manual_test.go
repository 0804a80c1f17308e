package admin

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"imp/internal/config"
	"imp/internal/gateway"
	. "imp/test/testbed"
)

// manual returns an installed page as man shows it, with no line folded.
func manual(t *testing.T, section, name string) string {
	t.Helper()
	cmd := Root.Command("man", "--warnings", "--manpath", Prefix+"/share/man", section, name)
	cmd.Env = append(cmd.Env, "MANWIDTH=400", "LC_ALL=C")
	r := Run(t, cmd, "")
	if r.Stderr != "" {
		t.Errorf("%s(%s): %s", name, section, r.Stderr)
	}
	return r.OK(t)
}

// part returns what a page has between a heading and the next.
func part(page, heading string) (text string) {
	for _, match := range regexp.MustCompile(`(?m)^   `+regexp.QuoteMeta(heading)+`(?: .*)?\n((?: {4}.*\n|\n)*)`).FindAllStringSubmatch(page, -1) {
		text += match[1]
	}
	return text
}

func clientCommands(t *testing.T) []string {
	list, _, _ := strings.Cut(client(t, Guest, "", "--help").OK(t), "Example:")
	commands := firstGroups(`(?m)^  ([-a-z]+(?: [a-z]+)?)  `, list)
	if !slices.Contains(commands, "doctor") || !slices.Contains(commands, "keygen glome") {
		t.Fatalf("cannot find the commands in %q", list)
	}
	return commands
}

// helpOf returns a command's help, and its flags.
func helpOf(t *testing.T, command string) (help string, flags []string) {
	help = client(t, Guest, "", append(strings.Fields(command), "--help")...).OK(t)
	return help, firstGroups(`(?m)^  (--[-a-z]+) `, help)
}

func impCommands(t *testing.T) []string {
	list, _, _ := strings.Cut(Run(t, Guest.Command(Imp, "--help"), "").OK(t), "Example:")
	commands := firstGroups(`(?m)^  imp ([a-z]+)`, list)
	if !slices.Contains(commands, "exec") {
		t.Fatalf("cannot find the commands in %q", list)
	}
	return commands
}

func TestEveryCommandHasHelpWithAnExampleAndIsInTheManual(t *testing.T) {
	Configure(t, "help needs no config")
	page := manual(t, "1", "imp-client")
	for _, command := range clientCommands(t) {
		help, flags := helpOf(t, command)
		_, example, _ := strings.Cut(help, "\nExample:\n")
		requireAll(t, example, "imp-client "+command)
		for _, used := range firstGroups(`imp-client `+command+` ([^|&\n]*)`, example) {
			for _, flag := range firstGroups(`(--[-a-z]+)`, used) {
				if !slices.Contains(flags, flag) {
					t.Errorf("the example of %s uses %s, which it lacks", command, flag)
				}
			}
		}
		text := part(page, command)
		documented := firstGroups(`(?:o |, )(--[-a-z]+)`, text)
		if slices.Sort(documented); text == "" || !slices.Equal(documented, flags) {
			t.Errorf("%s has the flags %q, and imp-client(1) says:\n%s", command, flags, text)
		}
	}
	page = manual(t, "8", "imp")
	for _, command := range impCommands(t) {
		requireAll(t, Run(t, Guest.Command(Imp, command, "--help"), "").OK(t), "Example:\n  imp "+command)
		if part(page, command) == "" {
			t.Errorf("imp(8) lacks %s", command)
		}
	}
}

func TestEveryCheckOfDoctorsIsInTheManual(t *testing.T) {
	Configure(t, healthy+"[run.NAME]\npath = \"/bin/true\"\nallowed-users = [\"flux\"]\n")
	var made []string
	for _, f := range trial(t) {
		made = append(made, f.Check)
	}
	_, list, _ := strings.Cut(part(manual(t, "1", "imp-client"), "doctor"), "The checks are:")
	documented := strings.Split(strings.Join(firstGroups(`(?m)^ +o ([.A-Za-z, ]+):`, list), ", "), ", ")
	slices.Sort(made)
	if slices.Sort(documented); !slices.Equal(documented, slices.Compact(made)) {
		t.Errorf("doctor checks %q, and imp-client(1) has %q", slices.Compact(made), documented)
	}
}

type configKey struct{ table, name string } // table is empty, or ends in a dot

// keysOf learns every key from the parser itself, which lists a table's keys
// when it meets one that is like none of them.
func keysOf(t *testing.T, parse func(text string) error, table string) (keys []configKey) {
	const stranger = "0123456789012345678901234567890123456789"
	complaint := func(key, value string) string {
		if err := parse(table + key + " = " + value); err != nil {
			return err.Error()
		}
		return ""
	}
	text := complaint(stranger, "1")
	_, known, listed := strings.Cut(text, "known here are ")
	switch {
	case strings.Contains(text, "must be a table"): // its keys are names of tables
		return keysOf(t, parse, table+"NAME.")
	case strings.Contains(text, "must be a time"): // its keys are users
		return nil
	case !listed:
		t.Fatalf("%s: no keys in %q", table, text)
	}
	for name := range strings.SplitSeq(known, ", ") {
		if strings.Contains(complaint(name, "1"), "must be a table") {
			keys = append(keys, keysOf(t, parse, table+name+".")...)
		} else {
			keys = append(keys, configKey{table, name})
		}
	}
	return keys
}

func impKeys(t *testing.T) []configKey {
	keys := keysOf(t, func(text string) error { return config.Default().Merge(config.File{}, []byte(text)) }, "")
	if !slices.Contains(keys, configKey{"run.NAME.approval.", "timeout"}) {
		t.Fatalf("the keys are %v", keys)
	}
	return keys
}

// requireDocumented holds that the page has an item for each key, under its table, and for no other.
func requireDocumented(t *testing.T, page string, keys []configKey) {
	byHeading := map[string][]string{}
	for _, key := range keys {
		heading := "Top level"
		if key.table != "" {
			heading = "[" + strings.TrimSuffix(key.table, ".") + "]"
		}
		byHeading[heading] = append(byHeading[heading], key.name)
	}
	for heading, names := range byHeading {
		documented := strings.Split(strings.Join(firstGroups(`(?m)^ +o ([-a-z, ]+):`, part(page, heading)), ", "), ", ")
		slices.Sort(documented)
		if slices.Sort(names); !slices.Equal(documented, names) {
			t.Errorf("%s has the keys %q, and imp.toml(5) has %q", heading, names, documented)
		}
	}
}

func TestEveryConfigKeyIsDocumented(t *testing.T) {
	own, gateways, _ := strings.Cut(manual(t, "5", "imp.toml"), "\nGATEWAY KEYS\n")
	requireDocumented(t, own, impKeys(t))
	requireDocumented(t, gateways, keysOf(t, func(text string) error {
		_, err := gateway.ParseConfig("", []byte(text))
		return err
	}, ""))
}

func TestExamplesOfConfigLoad(t *testing.T) {
	examples := firstGroups("(?s)```toml\n(.*?)```", read(t, Checkout()+"/docs/imp.toml.5.md"))
	uncommented := regexp.MustCompile(`(?m)^# (\[|[-a-z0-9]+ = )`).ReplaceAllString(read(t, Checkout()+"/etc/imp.toml"), "$1")
	for _, text := range append(examples, uncommented) {
		c := config.Default()
		if err := c.Merge(config.File{}, []byte(text)); err != nil || c.Warnings != nil || len(c.Run) == 0 {
			t.Errorf("%v, %+v from:\n%s", err, c, text)
		}
	}
}
