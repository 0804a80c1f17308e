// Package fold breaks help and findings into lines of 80 columns, in such a way
// that a command or a setting in them can still be pasted.
package fold

import (
	"regexp"
	"strings"
	"unicode/utf8"
)

// Width is the width of a terminal that nobody has resized.
const Width = 80

var (
	// A setting stays on one line, as TOML demands. So does an optional flag with its value.
	proseWord   = regexp.MustCompile(`\S+ = (?:\[[^]]*\]|"[^"]*"|\S)\S*|\[--[^]]*\]\S*|\S+`)
	commandWord = regexp.MustCompile(`(?:'[^']*'|"[^"]*"|\\.|\S)+`)
)

// Prose returns text after lead. Further lines are indented by indent.
func Prose(lead string, indent int, text string) string {
	var words []string
	for _, word := range proseWord.FindAllString(text, -1) {
		if columns(word) > Width {
			words = append(words, strings.SplitAfter(word, ",")...) // a list may break after a comma
		} else {
			words = append(words, word)
		}
	}
	return fill(lead, indent, words, "")
}

// Command is Prose for a shell's command: it breaks only outside quotes, with a backslash.
func Command(lead string, indent int, text string) string {
	return fill(lead, indent, commandWord.FindAllString(text, -1), ` \`)
}

// fill never breaks a word. One that is too long for its column starts further left.
func fill(line string, indent int, words []string, continued string) string {
	var done strings.Builder
	for i, word := range words {
		word = strings.TrimPrefix(word, " ")
		need, gap := columns(word), " "
		if i < len(words)-1 {
			need += len(continued)
		}
		if i == 0 {
			gap = ""
		}
		if columns(line+gap)+need <= Width {
			line += gap + word
			continue
		}
		done.WriteString(strings.TrimRight(line, " "))
		if i > 0 {
			done.WriteString(continued)
		}
		done.WriteString("\n")
		line = strings.Repeat(" ", max(0, min(indent, Width-need))) + word
	}
	return done.String() + strings.TrimRight(line, " ") + "\n"
}

func columns(text string) int { return utf8.RuneCountInString(text) }
