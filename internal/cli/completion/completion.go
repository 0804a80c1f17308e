// Package completion writes the scripts with which shells complete commands.
package completion

import (
	"fmt"
	"strings"
)

// A Value is what an operand, or a flag's argument, can be.
type Value struct {
	Kind  Kind
	Words []string // for Choice
}

// A Kind of value.
type Kind int

// The kinds.
const (
	None   Kind = iota // there is no value
	Free               // anything; nothing is offered
	Choice             // one of some words
	File
	User
	Program
)

// A Flag is named without its dashes.
type Flag struct {
	Name, Summary string
	Value         Value
}

// A Command has a name of one or two words.
type Command struct {
	Name, Summary string
	Flags         []Flag
	Operand       Value
}

// A group is the words that can follow a prefix, which is empty or a command's first word.
type group struct {
	prefix           string
	words, summaries []string
}

// groups ends with the group of the empty prefix.
func groups(commands []Command) (all []group) {
	var top group
	for _, c := range commands {
		first, second, nested := strings.Cut(c.Name, " ")
		if !nested {
			top.words, top.summaries = append(top.words, first), append(top.summaries, c.Summary)
			continue
		}
		if len(all) == 0 || all[len(all)-1].prefix != first {
			all = append(all, group{prefix: first})
			top.words, top.summaries = append(top.words, first), append(top.summaries, "")
		}
		g := &all[len(all)-1]
		g.words, g.summaries = append(g.words, second), append(g.summaries, c.Summary)
		top.summaries[len(top.summaries)-1] = strings.Join(g.words, ", ")
	}
	return append(all, top)
}

func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// impCommands is a pipeline that lists the commands of the setuid program.
const impCommands = `imp --help 2>/dev/null | sed -n '/^$/q; s/^  imp \([a-z]*\).*/\1/p'`

// Bash returns the script for imp-client's commands, which are in order of name, and for imp.
func Bash(commands []Command) string {
	var cases strings.Builder
	for _, c := range commands {
		fmt.Fprintf(&cases, "\t%s*)\n\t\tflags='--help", quote(c.Name+" "))
		for _, f := range c.Flags {
			cases.WriteString(" --" + f.Name)
		}
		fmt.Fprintf(&cases, "' offer=(%s)\n\t\tcase $previous in\n", c.Operand.bash())
		for _, f := range c.Flags {
			if f.Value.Kind != None {
				fmt.Fprintf(&cases, "\t\t--%s) offer=(%s) ;;\n", f.Name, f.Value.bash())
			}
		}
		cases.WriteString("\t\tesac ;;\n")
	}
	for _, g := range groups(commands) {
		flags := "--help"
		if g.prefix == "" {
			flags += " --version"
		}
		fmt.Fprintf(&cases, "\t'%s ') flags='%s' offer=(%s) ;;\n", g.prefix, flags, Value{Choice, g.words}.bash())
	}
	return `_imp_client() {
	local current=$2 previous=$3 flags= offer=()
	[[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD-2]}
	case "${COMP_WORDS[*]:1:COMP_CWORD-1} " in
` + cases.String() + `	esac
	[[ $current == -* ]] && offer=(-W "$flags")
	[[ ${offer[0]} == -f ]] && compopt -o filenames 2>/dev/null
	COMPREPLY=()
	((${#offer[@]})) && mapfile -t COMPREPLY < <(compgen "${offer[@]}" -- "$current")
	return 0
}
complete -F _imp_client imp-client

_imp() {
	COMPREPLY=()
	((COMP_CWORD == 1)) && mapfile -t COMPREPLY < <(compgen -W "$(` + impCommands + `)" -- "$2")
	return 0
}
complete -o default -F _imp imp
`
}

// bash returns arguments for compgen.
func (v Value) bash() string {
	return map[Kind]string{Choice: "-W " + quote(strings.Join(v.Words, " ")), File: "-f", User: "-u", Program: "-c"}[v.Kind]
}

// Zsh is Bash for zsh. The script works from a folder in fpath, and when it is sourced.
func Zsh(commands []Command) string {
	describe := strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`)
	var cases strings.Builder
	for _, c := range commands {
		fmt.Fprintf(&cases, "\t%s*)\n\t\tshift %d words; ((CURRENT -= %[2]d))\n\t\t_arguments -S '--help[show the flags and an example]'", quote(c.Name+" "), len(strings.Fields(c.Name)))
		for _, f := range c.Flags {
			spec := "--" + f.Name + "[" + describe.Replace(f.Summary) + "]"
			if f.Value.Kind != None {
				spec = "--" + f.Name + "=[" + describe.Replace(f.Summary) + "]:" + f.Name + ":" + f.Value.zsh()
			}
			cases.WriteString(" \\\n\t\t\t" + quote(spec))
		}
		if c.Operand.Kind != None {
			cases.WriteString(" \\\n\t\t\t" + quote("*:operand:"+c.Operand.zsh()))
		}
		cases.WriteString(" ;;\n")
	}
	for _, g := range groups(commands) {
		fmt.Fprintf(&cases, "\t'%s ')\n\t\toffer=(\n", g.prefix)
		for i, word := range g.words {
			cases.WriteString("\t\t\t" + quote(word+":"+g.summaries[i]) + "\n")
		}
		cases.WriteString("\t\t)\n\t\t_describe command offer ;;\n")
	}
	return `#compdef imp-client imp

_imp-client() {
	local -a offer
	if [[ $service == imp ]]; then
		((CURRENT == 2)) && compadd -- $(` + impCommands + `) || _files
		return
	fi
	case "${words[2,CURRENT-1]} " in
` + cases.String() + `	esac
}

if [[ $funcstack[1] == _imp-client ]]; then
	_imp-client "$@"
else
	compdef _imp-client imp-client imp
fi
`
}

// zsh returns an action for _arguments.
func (v Value) zsh() string {
	return map[Kind]string{Free: " ", Choice: "(" + strings.Join(v.Words, " ") + ")", File: "_files", User: "_users", Program: "_command_names -e"}[v.Kind]
}
