package bodytemplate

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"mime"
	"net/url"
	"strings"

	"imp/internal/hint"
	"imp/internal/safetext"
)

// A format is a family of content types. The values are those of decoded JSON.
type format struct {
	bare, quoted func(value any) string    // outside and inside quotes
	step         func(place, []byte) place // over the last byte of the text
	validate     func([]byte) error
	oneLine      bool // an editor's final newline would become part of a value
}

func formatOf(contentType string) (format, error) {
	media, _, err := mime.ParseMediaType(contentType)
	switch {
	case err != nil:
	case media == "application/json" || strings.HasSuffix(media, "+json"):
		return format{bare: asJSON, quoted: inJSONString, step: stepJSON, validate: validateJSON}, nil
	case media == "application/xml" || media == "text/xml" || strings.HasSuffix(media, "+xml"):
		f := flat(escapeXML)
		f.step, f.validate = stepXML, validateXML
		return f, nil
	case media == "application/x-www-form-urlencoded":
		f := flat(url.QueryEscape)
		f.oneLine = true
		return f, nil
	case media == "text/plain":
		return flat(safetext.Line), nil
	}
	return format{}, hint.Add(fmt.Errorf("values cannot be escaped for content-type %q", contentType),
		"use application/json, application/xml, application/x-www-form-urlencoded or text/plain")
}

// flat is a format whose values are escaped alike everywhere.
func flat(escape func(string) string) format {
	both := func(value any) string { return escape(asText(value)) }
	return format{bare: both, quoted: both, step: func(place, []byte) place { return outside }, validate: func([]byte) error { return nil }}
}

func asJSON(value any) string {
	text, err := json.Marshal(value)
	if err != nil { // a complex constant in the template
		return "null"
	}
	return string(text)
}

func asText(value any) string {
	if text, ok := value.(string); ok || value == nil {
		return text
	}
	return asJSON(value)
}

func inJSONString(value any) string {
	quoted := asJSON(asText(value))
	return quoted[1 : len(quoted)-1]
}

func stepJSON(at place, text []byte) place {
	switch c := text[len(text)-1]; {
	case at == afterBackslash, at == outside && c == '"':
		return inString
	case at == inString && c == '\\':
		return afterBackslash
	case at == inString && c == '"':
		return outside
	}
	return at
}

func validateJSON(text []byte) error {
	if err := json.Unmarshal(text, new(json.RawMessage)); err != nil {
		return fmt.Errorf("the result is not JSON: %w", err)
	}
	return nil
}

func escapeXML(text string) string {
	var b strings.Builder
	xml.EscapeText(&b, []byte(text))
	return b.String()
}

func stepXML(at place, text []byte) place {
	ends := func(mark string) bool { return bytes.HasSuffix(text, []byte(mark)) }
	switch c := text[len(text)-1]; {
	case at == inTag && ends("<!--"):
		return inComment
	case at == inTag && ends("<![CDATA["):
		return inCDATA
	case at == inComment && ends("-->"), at == inCDATA && ends("]]>"):
		return outside
	case at == outside && c == '<', at == inString && c == '"', at == inSingleQuotes && c == '\'':
		return inTag
	case at == inTag && c == '>':
		return outside
	case at == inTag && c == '"':
		return inString
	case at == inTag && c == '\'':
		return inSingleQuotes
	}
	return at
}

func validateXML(text []byte) error {
	for decoder := xml.NewDecoder(bytes.NewReader(text)); ; {
		if _, err := decoder.Token(); err == io.EOF {
			return nil
		} else if err != nil {
			return fmt.Errorf("the result is not XML: %w", err)
		}
	}
}
