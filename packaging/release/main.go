// Release builds the release archives and their checksums. Run it from the
// module's root:
//
//	go run ./packaging/release -version v1.0.0
//
// The same source, version and Go toolchain give the same bytes.
package main

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const command = "./cmd/flutecast"

// files maps a path in the archive to its content.
type files map[string][]byte

func main() {
	version := flag.String("version", "", "the release's `name` (default: git describe)")
	out := flag.String("out", "dist", "the `folder` for the archives")
	targets := flag.String("targets", "linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64", "a `list` of OS/ARCH")
	flag.Parse()
	if err := release(*version, *out, strings.Split(*targets, ",")); err != nil {
		fmt.Fprintln(os.Stderr, "release:", err)
		os.Exit(1)
	}
}

func release(version, out string, targets []string) error {
	if version == "" {
		described, err := output(nil, "git", "describe", "--tags", "--always", "--dirty")
		if err != nil {
			return fmt.Errorf("give -version: %w", err)
		}
		version = strings.TrimSpace(string(described))
	}
	if !regexp.MustCompile(`^\w[\w.+-]*$`).MatchString(version) {
		return fmt.Errorf("version %q may hold only letters, digits and . _ + -", version)
	}
	scratch, err := os.MkdirTemp("", "flutecast-release")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	common, err := commonFiles(scratch)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o750); err != nil {
		return err
	}
	var sums []byte
	for _, target := range targets {
		name, archive, err := pack(scratch, version, strings.TrimSpace(target), common)
		if err != nil {
			return fmt.Errorf("%s: %w", target, err)
		}
		if err := publish(out, name, archive); err != nil {
			return err
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive), name)
	}
	return publish(out, "SHA256SUMS", sums)
}

func publish(dir, name string, content []byte) error {
	fmt.Println(filepath.Join(dir, name))
	return os.WriteFile(filepath.Join(dir, name), content, 0o644) //nolint:gosec // a release is public
}

func output(env []string, name string, args ...string) ([]byte, error) {
	cmd := exec.Command(name, args...)
	cmd.Env = slices.Concat(os.Environ(), []string{"CGO_ENABLED=0"}, env)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", name, args[0], err)
	}
	return out, nil
}

// manual gathers the pages and pictures that every archive has.
func manual() (files, error) {
	all := files{}
	for _, pattern := range []string{"README.md", "LICENSE*", "docs"} {
		matches, _ := filepath.Glob(pattern)
		for _, match := range matches {
			if err := all.add(match, match); err != nil {
				return nil, err
			}
		}
	}
	return all, nil
}

// commonFiles gathers the manual, and what the command itself can print.
func commonFiles(scratch string) (files, error) {
	all, err := manual()
	if err != nil {
		return nil, err
	}
	host := filepath.Join(scratch, "host.exe")
	if _, err := output([]string{"GOOS=", "GOARCH="}, "go", "build", "-trimpath", "-o", host, command); err != nil {
		return nil, err
	}
	for name, args := range map[string][]string{
		"flutecast.example.yaml":     {"serve", "--example-config"},
		"completions/flutecast.bash": {"completion", "bash"},
		"completions/_flutecast":     {"completion", "zsh"},
		"completions/flutecast.fish": {"completion", "fish"},
		"completions/flutecast.ps1":  {"completion", "powershell"},
	} {
		if all[name], err = output(nil, host, args...); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// add reads a file or a tree, and stores it under another name.
func (f files) add(from, to string) error {
	return filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			f[filepath.ToSlash(to+strings.TrimPrefix(path, filepath.Clean(from)))], err = os.ReadFile(path)
		}
		return err
	})
}

func pack(scratch, version, target string, common files) (name string, archive []byte, err error) {
	goos, goarch, ok := strings.Cut(target, "/")
	if !ok {
		return "", nil, errors.New("not of the form OS/ARCH")
	}
	env := []string{"GOOS=" + goos, "GOARCH=" + goarch}
	built := filepath.Join(scratch, "flutecast")
	if _, err := output(env, "go", "build", "-trimpath", "-ldflags=-s -w -X main.release="+version, "-o", built, command); err != nil {
		return "", nil, err
	}
	all := maps.Clone(common)
	binary, suffix, write := "flutecast", ".tar.gz", writeTar
	switch goos {
	case "windows":
		binary, suffix, write = "flutecast.exe", ".zip", writeZip
	case "linux":
		err = all.add("packaging/systemd", "systemd")
	}
	if err := errors.Join(err, all.add(built, binary), all.addLicences(env)); err != nil {
		return "", nil, err
	}
	folder := fmt.Sprintf("flutecast-%s-%s-%s", version, goos, goarch)
	archive, err = write(folder, all, binary)
	return folder + suffix, archive, err
}

// addLicences adds those of the modules in the binary, which ask to travel with it.
func (f files) addLicences(env []string) error {
	list, err := output(env, "go", "list", "-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}", command)
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(list)) {
		module, dir, ok := strings.Cut(strings.TrimSpace(line), " ")
		if !ok {
			continue
		}
		for _, pattern := range []string{"LICEN[CS]E*", "COPYING*", "NOTICE*"} {
			matches, _ := fs.Glob(os.DirFS(dir), pattern)
			for _, match := range matches {
				err = errors.Join(err, f.add(filepath.Join(dir, match), "licences/"+module+"/"+match))
			}
		}
	}
	return err
}
