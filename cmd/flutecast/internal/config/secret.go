package config

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"

	"example.com/flutecast/internal/textenc"
)

// Path is a file's name. In a configuration file it is relative to that file.
type Path string

// Secret is a value that never prints. In a configuration file it is the text
// itself, {file: PATH} or {env: NAME}.
type Secret string

const hidden = "(secret)"

// Format hides the secret from package fmt.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// LogValue hides the secret from package slog.
func (Secret) LogValue() slog.Value { return slog.StringValue(hidden) }

// MarshalText hides the secret from encoders.
func (Secret) MarshalText() ([]byte, error) { return []byte(hidden), nil }

type secretSource struct {
	File Path   `yaml:"file"`
	Env  string `yaml:"env"`
}

// secret treats an empty value as a fault: it must not leave a server open.
func (d *decoder) secret(path string, n *yaml.Node, secret *Secret) {
	text := n.Value
	if n.Kind != yaml.ScalarNode {
		var source secretSource
		before := len(d.problems)
		if d.mapping(path, n, reflect.ValueOf(&source).Elem()); len(d.problems) > before {
			return
		}
		var err error
		if text, err = source.read(); err != nil {
			d.check(path, err)
			return
		}
	}
	if *secret = Secret(strings.TrimSpace(text)); *secret == "" || isNull(n) {
		d.problem(path, "the secret is empty")
	}
}

func (s secretSource) read() (string, error) {
	if (s.File == "") == (s.Env == "") {
		return "", errors.New("give either file or env")
	}
	if s.Env != "" {
		text, ok := os.LookupEnv(s.Env)
		if !ok {
			return "", fmt.Errorf("the environment variable %s is not set", s.Env)
		}
		return text, nil
	}
	text, err := s.File.text()
	return string(text), err
}

// text reads a small text file, however it was saved.
func (p Path) text() ([]byte, error) {
	raw, err := readFile(string(p))
	if err != nil {
		return nil, err
	}
	text, err := textenc.ToUTF8(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p, err)
	}
	return text, nil
}

const maxFileSize = 16 << 20

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxFileSize>>20)
	}
	return raw, err
}
