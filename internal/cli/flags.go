package cli

import (
	"flag"
	"fmt"
	"slices"
	"strings"

	"imp/internal/hint"
)

// A CommandLine is what followed a command's name, once the flags are set.
type CommandLine struct {
	Operands []string
	Bare     int      // how many of them came before any "--"
	Late     []string // the flags that followed an operand, as typed
	Warnings []string // about what was given, and does not count
}

// ParseFlags sets flags from args, before and after operands, up to a "--". A
// flag takes one dash or two, and its value follows a space or "=". Those named
// in lists add up when repeated; of any other the last counts, with a warning.
// For --help and -h the error is flag.ErrHelp.
func ParseFlags(flags *flag.FlagSet, lists []string, args []string) (line CommandLine, err error) {
	given := map[string]string{}
	for len(args) > 0 {
		word := args[0]
		args = args[1:]
		if word == "--" {
			line.Operands = append(line.Operands, args...)
			break
		}
		if len(word) < 2 || word[0] != '-' {
			if hasTypesetDash(flags, word) {
				cause := fmt.Sprintf("%q begins with a long dash, so it is no flag", word)
				line.Warnings = append(line.Warnings, hint.New(cause, "type --").Error())
			}
			line.Operands, line.Bare = append(line.Operands, word), line.Bare+1
			continue
		}
		if line.Bare > 0 {
			line.Late = append(line.Late, word)
		}
		var name, value string
		if name, value, args, err = setFlag(flags, word, args); err != nil {
			return line, err
		}
		if earlier, repeated := given[name]; repeated && earlier != value && !slices.Contains(lists, name) {
			line.Warnings = append(line.Warnings, fmt.Sprintf("--%s is repeated, and only the last counts: %q, not %q", name, value, earlier))
		}
		if given[name] = value; value == "" { // as a rule, a variable that was not set
			line.Warnings = append(line.Warnings, fmt.Sprintf("--%s has an empty value", name))
		}
	}
	return line, nil
}

// setFlag sets the flag that word names, from word itself or from the first of rest.
func setFlag(flags *flag.FlagSet, word string, rest []string) (name, value string, left []string, err error) {
	spelled, value, attached := strings.Cut(word, "=")
	name = strings.TrimPrefix(spelled[1:], "-")
	f := flags.Lookup(name)
	switch {
	case f == nil && (name == "help" || name == "h"):
		return "", "", nil, flag.ErrHelp
	case f == nil:
		return "", "", nil, unknownFlag(flags, spelled, name)
	case attached:
	case isSwitch(f):
		value = "true"
	case len(rest) == 0 || rest[0] == "--" || strings.HasPrefix(rest[0], "--") && flags.Lookup(flagName(rest[0])) != nil:
		placeholder, _ := flag.UnquoteUsage(f)
		return "", "", nil, fmt.Errorf("--%s needs a value: --%[1]s %s", name, placeholder)
	default:
		value, rest = rest[0], rest[1:]
	}
	if err := flags.Set(name, value); err != nil && isSwitch(f) {
		return "", "", nil, fmt.Errorf("--%s takes no value", name)
	} else if err != nil {
		return "", "", nil, fmt.Errorf("--%s %q: %w", name, value, err)
	}
	return name, value, rest, nil
}

func isSwitch(f *flag.Flag) bool {
	value, ok := f.Value.(interface{ IsBoolFlag() bool })
	return ok && value.IsBoolFlag()
}

func flagName(word string) string {
	name, _, _ := strings.Cut(strings.TrimLeft(word, "-–—−"), "=")
	return name
}

// hasTypesetDash recognises a flag that was pasted from a page on which "--" became a dash.
func hasTypesetDash(flags *flag.FlagSet, word string) bool {
	return strings.IndexAny(word, "–—−") == 0 && flags.Lookup(flagName(word)) != nil
}

// unknownFlag suggests the first flag that is near name, if there is one.
func unknownFlag(flags *flag.FlagSet, spelled, name string) error {
	nearest := ""
	flags.VisitAll(func(f *flag.Flag) {
		if nearest == "" && (hint.NearMiss(name, f.Name) || len(name) > 2 && strings.HasPrefix(f.Name, name)) {
			nearest = f.Name
		}
	})
	err := fmt.Errorf("unknown flag %s", spelled)
	if nearest != "" {
		return hint.Add(err, "did you mean --%s?", nearest)
	}
	return err
}
