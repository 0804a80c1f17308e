package scan

import "bytes"

// A Glance is a line that looks as the monitor writes it: whole, of a known
// event, and without escapes. It is searched as grep would search it, so that
// the records of other launches cost no parsing.
type Glance []byte

// GlanceAt returns nil for a line that must be parsed to be understood.
func GlanceAt(line []byte) Glance {
	rest, ours := bytes.CutPrefix(line, []byte(`{"v":1,"event":"`))
	event, _, _ := bytes.Cut(rest, []byte(`"`))
	switch string(event) {
	case "start", "stuck", "end", "refuse":
		whole := bytes.HasSuffix(line, []byte("}")) && bytes.Count(line, []byte("{")) == bytes.Count(line, []byte("}"))
		if ours && whole && bytes.IndexByte(line, '\\') < 0 {
			return line
		}
	}
	return nil
}

// A Field is the text that comes before a string's value. It lacks the first
// quote, because a search is quickest for a first byte that is rare.
type Field []byte

// The fields. Each has the first name in a record that ends so.
var (
	EventField      = Field(`event":"`)
	IDField         = Field(`id":"`)
	TimeField       = Field(`time":"`)
	HostField       = Field(`host":"`)
	JobField        = Field(`job":"`)
	CredentialField = Field(`credential":"`)
)

// Get returns nil if the record lacks the field.
func (g Glance) Get(f Field) []byte {
	at := bytes.Index(g, f)
	if at < 0 {
		return nil
	}
	value := g[at+len(f):]
	return value[:max(bytes.IndexByte(value, '"'), 0)]
}
