package terminal

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"example.com/flutecast/internal/textenc"
)

// Sentences is a slog.Handler that writes each record as a sentence, with its
// attributes in brackets and its error after a colon.
type Sentences struct {
	Out     io.Writer
	Style   Style
	Verbose bool // include debug records
	Clock   bool // start with the time of day
	// Wording replaces terse messages. {key} stands for an attribute, and {-key} leaves one
	// out unless Verbose is set. A wording is not used on a record that lacks a {key}.
	Wording map[string]string

	attrs  []attribute
	prefix string
}

type attribute struct{ key, value string }

// writing keeps lines whole, whichever logger they come from.
var writing sync.Mutex

// Enabled implements slog.Handler.
func (h Sentences) Enabled(_ context.Context, level slog.Level) bool {
	return h.Verbose || level >= slog.LevelInfo
}

// WithAttrs implements slog.Handler.
func (h Sentences) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.attrs = flatten(slices.Clone(h.attrs), h.prefix, attrs...)
	return h
}

// WithGroup implements slog.Handler.
func (h Sentences) WithGroup(name string) slog.Handler {
	h.prefix += name + " "
	return h
}

func flatten(list []attribute, prefix string, attrs ...slog.Attr) []attribute {
	for _, a := range attrs {
		switch v := a.Value.Resolve(); {
		case v.Kind() == slog.KindGroup:
			list = flatten(list, strings.TrimLeft(prefix+a.Key+" ", " "), v.Group()...)
		case v.Kind() == slog.KindTime:
			list = append(list, attribute{prefix + a.Key, v.Time().Format(time.DateTime)})
		case v.Any() != nil && v.String() != "":
			list = append(list, attribute{prefix + a.Key, v.String()})
		}
	}
	return list
}

// Handle implements slog.Handler.
func (h Sentences) Handle(_ context.Context, r slog.Record) error {
	attrs := slices.Clone(h.attrs)
	r.Attrs(func(a slog.Attr) bool {
		attrs = flatten(attrs, h.prefix, a)
		return true
	})
	var clock, label string
	tone := Plain
	switch {
	case r.Level >= slog.LevelError:
		label, tone = "Error: ", Bad
	case r.Level >= slog.LevelWarn:
		label, tone = "Warning: ", Notable
	}
	if h.Clock {
		clock = r.Time.Format(time.TimeOnly) + " "
	}
	line := clock + label + textenc.Printable(sentence(h.word(r.Message, attrs)))
	if screen, ok := h.Out.(*Screen); ok {
		line = screen.Fold(line)
	}
	if rest, ok := strings.CutPrefix(line, clock+label); ok {
		line = h.Style.Paint(Faint, clock) + h.Style.Paint(tone, label) + rest
	}
	writing.Lock()
	defer writing.Unlock()
	_, err := io.WriteString(h.Out, line+"\n")
	return err
}

// word returns the message in its wording, and the attributes that are still to be said.
func (h Sentences) word(message string, attrs []attribute) (string, []attribute) {
	rest, ok := h.Wording[message]
	if !ok {
		return message, attrs
	}
	var text strings.Builder
	for left := slices.Clone(attrs); ; {
		before, after, found := strings.Cut(rest, "{")
		if text.WriteString(before); !found {
			return text.String(), left
		}
		var key string
		key, rest, _ = strings.Cut(after, "}")
		key, detail := strings.CutPrefix(key, "-")
		switch i := slices.IndexFunc(left, func(a attribute) bool { return a.key == key }); {
		case detail && (i < 0 || h.Verbose):
		case i < 0:
			return message, attrs
		default:
			if !detail {
				text.WriteString(left[i].value)
			}
			left = slices.Delete(left, i, i+1)
		}
	}
}

func sentence(message string, attrs []attribute) string {
	var facts, causes []string
	for _, a := range attrs {
		if a.key == "error" || a.key == "reason" {
			causes = append(causes, a.value)
		} else {
			facts = append(facts, strings.ReplaceAll(a.key, "_", " ")+" "+a.value)
		}
	}
	// A first word such as xMB or --exec keeps its case.
	if first, _, _ := strings.Cut(message, " "); first != "" && first[0] <= unicode.MaxASCII && !strings.ContainsFunc(first, unicode.IsUpper) {
		message = strings.ToUpper(message[:1]) + message[1:]
	}
	if len(facts) > 0 {
		message += " (" + strings.Join(facts, ", ") + ")"
	}
	message = strings.Join(append([]string{message}, causes...), ": ")
	// A full stop would be copied with a URL.
	if last := message[strings.LastIndex(message, " ")+1:]; strings.HasSuffix(last, "?") || strings.HasSuffix(last, ".") || strings.Contains(last, "://") && !strings.HasSuffix(last, ")") {
		return message
	}
	return message + "."
}
