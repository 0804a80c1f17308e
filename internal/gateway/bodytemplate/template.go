// Package bodytemplate renders JSON documents into a receiver's own format. It
// is text/template with every value escaped for the content type, so that no
// value can become structure.
package bodytemplate

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"text/template"
	"time"
	"unicode/utf8"

	"imp/internal/hint"
)

// A Template is safe for concurrent use.
type Template struct {
	parsed *template.Template
	format format
}

// Parse prepares text for a content type. example is a document with every field
// present, against which misspelt fields are found.
func Parse(name string, text []byte, contentType string, example []byte) (*Template, error) {
	format, err := formatOf(contentType)
	if err != nil {
		return nil, err
	}
	if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return nil, hint.New("not UTF-8", "save the file as UTF-8")
	}
	if format.oneLine {
		text = bytes.TrimSpace(text)
	}
	parsed, err := template.New(name).Funcs(template.FuncMap{
		"unix":       unixSeconds,
		escapeBare:   format.bare,
		escapeQuoted: format.quoted,
	}).Parse(string(text))
	if err != nil {
		return nil, err
	}
	if len(parsed.Templates()) != 1 || len(bytes.TrimSpace(text)) == 0 {
		return nil, errors.New("must be one template, with no define or block, and not empty")
	}
	if _, err := format.escapeList(parsed.Root, outside); err != nil {
		return nil, err
	}
	t := &Template{parsed.Option("missingkey=error"), format}
	if _, err := t.Render(example); err != nil {
		return nil, fmt.Errorf("on an example record: %w", err)
	}
	parsed.Option("missingkey=default")
	return t, nil
}

// Render fills the template from a JSON object, whose keys are its fields.
func (t *Template) Render(document []byte) ([]byte, error) {
	decoder := json.NewDecoder(bytes.NewReader(document))
	decoder.UseNumber()
	var data any
	if err := decoder.Decode(&data); err != nil {
		return nil, err
	}
	var out bounded
	if err := t.parsed.Execute(&out, withNumbers(data)); err != nil {
		return nil, err
	}
	return out.text, t.format.validate(out.text)
}

const maxOutput = 8 << 20

type bounded struct{ text []byte }

func (b *bounded) Write(p []byte) (int, error) {
	if len(b.text)+len(p) > maxOutput {
		return 0, fmt.Errorf("%w: the result is larger than the limit of 8 MiB", io.ErrShortWrite)
	}
	b.text = append(b.text, p...)
	return len(p), nil
}

// withNumbers makes whole numbers integers, so that they print and compare as such.
func withNumbers(value any) any {
	switch v := value.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		}
		f, _ := v.Float64()
		return f
	case []any:
		for i := range v {
			v[i] = withNumbers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = withNumbers(v[key])
		}
	}
	return value
}

// unixSeconds leaves an absent time absent.
func unixSeconds(value any) (any, error) {
	if value == nil {
		return nil, nil
	}
	at, err := time.Parse(time.RFC3339, fmt.Sprint(value))
	return at.Unix(), err
}
