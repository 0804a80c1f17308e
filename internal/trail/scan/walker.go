package scan

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"math/bits"
	"strconv"
)

const maxDepth = 16

// A walker steps through JSON without allocating. It never accepts what
// encoding/json would refuse or read otherwise. Once it has failed, its results
// mean nothing and every list ends.
type walker struct {
	text    []byte
	at      int
	lastKey []byte
	failed  bool
}

func (w *walker) require(ok bool) {
	if !ok {
		w.failed = true
	}
}

// eat passes over c if that comes next.
func (w *walker) eat(c byte) bool {
	if w.at < len(w.text) && w.text[w.at] == c {
		w.at++
		return true
	}
	return false
}

// punctuation is eat, with any spaces after it.
func (w *walker) punctuation(c byte) bool {
	found := w.eat(c)
	for found && w.eat(' ') {
	}
	return found
}

// open enters an object or an array, and reports whether it has a member.
func (w *walker) open(opening, closing byte) bool {
	w.require(w.punctuation(opening))
	return !w.failed && !w.eat(closing)
}

// more reports whether another member follows, and otherwise leaves the list.
func (w *walker) more(closing byte) bool {
	if w.punctuation(',') {
		return !w.failed
	}
	w.require(w.eat(closing))
	return false
}

func (w *walker) key() []byte {
	w.lastKey = w.string()
	w.require(w.punctuation(':'))
	return w.lastKey
}

func (w *walker) string() []byte {
	if !w.eat('"') {
		w.failed = true
		return nil
	}
	from := w.at
	w.at += plainPrefix(w.text[from:])
	if w.eat('"') {
		return w.text[from : w.at-1]
	}
	for ; w.at < len(w.text) && w.text[w.at] != '"'; w.at++ {
		if w.text[w.at] == '\\' && w.at+1 < len(w.text) {
			w.at++
		}
	}
	var decoded string
	w.require(w.eat('"') && json.Unmarshal(w.text[from-1:w.at], &decoded) == nil)
	return []byte(decoded)
}

// plainPrefix counts the bytes before the first quote, backslash, control
// character or byte beyond ASCII. It tests eight at a time: a subtraction sets the
// top bit of a byte that was too small, and no borrow reaches an earlier byte.
func plainPrefix(text []byte) (n int) {
	const each = 0x0101010101010101
	for ; n+8 <= len(text); n += 8 {
		x := binary.LittleEndian.Uint64(text[n:])
		if special := (x | (x - each*' ') | (x ^ each*'"' - each) | (x ^ each*'\\' - each)) & (each * 0x80); special != 0 {
			return n + bits.TrailingZeros64(special)/8
		}
	}
	for n < len(text) && ' ' <= text[n] && text[n] < 0x80 && text[n] != '"' && text[n] != '\\' {
		n++
	}
	return n
}

// digits passes over one or more. Their value is good for up to 19, unless it is negative.
func (w *walker) digits() (value int64, count int) {
	for _, c := range w.text[w.at:] {
		if c-'0' > 9 {
			break
		}
		value, count = value*10+int64(c-'0'), count+1
	}
	w.at += count
	w.require(count > 0)
	return value, count
}

func (w *walker) natural() int64 {
	if w.eat('0') {
		return 0
	}
	value, count := w.digits()
	w.require(count <= 19 && value >= 0)
	return value
}

func (w *walker) integer() int64 {
	if w.eat('-') {
		return -w.natural()
	}
	return w.natural()
}

func (w *walker) uid() int64 {
	value := w.natural()
	w.require(value <= math.MaxUint32)
	return value
}

func (w *walker) number() []byte {
	from := w.at
	if w.eat('-'); !w.eat('0') {
		w.digits()
	}
	if w.eat('.') {
		w.digits()
	}
	if w.eat('e') || w.eat('E') {
		if !w.eat('+') {
			w.eat('-')
		}
		w.digits()
	}
	return w.text[from:w.at]
}

func (w *walker) float() float64 {
	value, err := strconv.ParseFloat(string(w.number()), 64)
	w.require(err == nil)
	return value
}

func (w *walker) word(word string) bool {
	rest := w.text[w.at:]
	if len(rest) < len(word) || string(rest[:len(word)]) != word {
		return false
	}
	w.at += len(word)
	return true
}

func (w *walker) boolean() bool {
	value := w.word("true")
	w.require(value || w.word("false"))
	return value
}

func (w *walker) skip(depth int) {
	if w.at == len(w.text) || depth > maxDepth {
		w.failed = true
		return
	}
	switch w.text[w.at] {
	case '"':
		w.string()
	case '{':
		for more := w.open('{', '}'); more; more = w.more('}') {
			w.key()
			w.skip(depth + 1)
		}
	case '[':
		for more := w.open('[', ']'); more; more = w.more(']') {
			w.skip(depth + 1)
		}
	case 't', 'f':
		w.boolean()
	case 'n':
		w.require(w.word("null"))
	default:
		w.number()
	}
}

// skipUnknown passes over the value of a key that matched none. encoding/json
// ignores case, so it might take "USER" for a key that it knows.
func (w *walker) skipUnknown() {
	for _, c := range w.lastKey {
		w.require(c < 0x80 && (c < 'A' || c > 'Z'))
	}
	w.skip(0)
}
