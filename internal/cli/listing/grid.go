package listing

import (
	"bytes"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"imp/internal/safetext"
)

// A column is part of a table of Ts. A longer cell pushes the rest of its row along.
type column[T any] struct {
	name  string
	width int // negative to align its cells at the right
	rank  int // on a narrow terminal, the lowest goes first; the highest stays
	write func(T)
}

// A grid writes rows: cells, and then free text.
type grid struct {
	Width int // of the terminal, or 0

	line   []byte
	narrow bool // columns were dropped to fit
}

// fit returns the columns that leave room for so much free text.
func fit[T any](g *grid, columns []column[T], room int) []column[T] {
	columns = slices.DeleteFunc(columns, func(c column[T]) bool { return c.width == 0 })
	for g.Width > 0 && len(columns) > 1 {
		need, least := room, 0
		for i, c := range columns {
			if need += max(c.width, -c.width) + g.gap(); c.rank < columns[least].rank {
				least = i
			}
		}
		if need <= g.Width {
			break
		} else if g.narrow {
			columns = slices.Delete(columns, least, least+1)
		}
		g.narrow = true
	}
	return columns
}

func (g *grid) gap() int {
	if g.narrow {
		return 1
	}
	return 2
}

func heading[T any](g *grid, w io.Writer, columns []column[T], last string) error {
	for _, c := range columns {
		from := len(g.line)
		g.text(c.name)
		g.pad(from, c.width)
	}
	g.text(last)
	return g.finish(w, "")
}

func cells[T any](g *grid, columns []column[T], row T) {
	for _, c := range columns {
		from := len(g.line)
		c.write(row)
		g.pad(from, c.width)
	}
}

func (g *grid) text(s string)  { g.line = append(g.line, s...) }
func (g *grid) number(n int64) { g.line = strconv.AppendInt(g.line, n, 10) }

// word quotes text unless it can only be read as one plain word.
func (g *grid) word(text string) {
	unusual := func(c rune) bool { return c <= '#' || c == '\\' || c > '~' }
	plain := !strings.ContainsFunc(text, unusual) || !strings.ContainsAny(text, ` "#\`) && safetext.Line(text) == text
	if text == "" || !plain {
		g.line = strconv.AppendQuote(g.line, text)
	} else {
		g.text(text)
	}
}

var blanks = bytes.Repeat([]byte(" "), 64)

// pad ends the cell that starts there. An empty one gets a dash.
func (g *grid) pad(from, width int) {
	if len(g.line) == from {
		g.text("-")
	}
	at, spare := len(g.line), max(width, -width)-utf8.RuneCount(g.line[from:])
	if width < 0 {
		at = from
	}
	g.line = append(slices.Insert(g.line, at, blanks[:max(spare, 0)]...), blanks[:g.gap()]...)
}

// cut shortens the row to so many places of the terminal, but not before from. Dots mark the cut.
func (g *grid) cut(from, width int) {
	if len(fitting(string(g.line), width)) == len(g.line) {
		return
	}
	if keep := len(fitting(string(g.line), width-len("..."))); keep > from {
		g.line = append(g.line[:keep], "..."...)
	} else {
		g.line = g.line[:from]
	}
}

const indent = "    "

// finish writes the row, and after it a remark. What the terminal has no room for
// goes on indented lines, broken between words.
func (g *grid) finish(w io.Writer, remark string) error {
	text, out := strings.TrimRight(string(g.line), " "), g.line[:0]
	if remark != "" {
		text = string(g.line) + remark
	}
	for g.Width > 2*len(indent) && len(fitting(text, g.Width)) < len(text) {
		end := len(fitting(text, g.Width))
		if space := strings.LastIndexByte(text[:end+1], ' '); space > len(indent) {
			end = space
		}
		out, text = append(out, strings.TrimRight(text[:end], " ")+"\n"...), indent+strings.TrimLeft(text[end:], " ")
	}
	out = append(append(out, text...), '\n')
	g.line = out[:0]
	_, err := w.Write(out)
	return err
}

// placesOf errs on the wide side: from U+1100 on, where wide characters begin, each counts as two.
func placesOf(text string) (places int) {
	for _, r := range text {
		if places++; r >= 0x1100 {
			places++
		}
	}
	return places
}

// fitting returns the start of text that takes at most so many places.
func fitting(text string, places int) string {
	for at, r := range text {
		if places -= placesOf(string(r)); places < 0 {
			return text[:at]
		}
	}
	return text
}
