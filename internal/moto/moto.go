// Package moto runs the S3 server of PyPI's moto[server], for tests and benchmarks.
package moto

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"time"
)

const (
	// Program is the server's command.
	Program = "moto_server"
	// Bucket is the one that Start makes.
	Bucket = "flutecast"
)

// A key for the server, which takes any.
const (
	AccessKey = "test-access-key"
	SecretKey = "test-secret-key"
)

var (
	listening = regexp.MustCompile(`Running on http://(\S+:\d+)`)
	client    = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
)

// Server is a running moto.
type Server struct {
	Address string // HOST:PORT
	process *os.Process
	exited  chan struct{}
}

// Start runs program on a free port of a local address. It keeps its log and large objects in dir.
func Start(ctx context.Context, program, host, dir string) (*Server, error) {
	log, err := os.Create(filepath.Join(dir, "moto.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(program, "--host", host, "--port", "0")
	cmd.Stdout, cmd.Stderr, cmd.Env = log, log, append(os.Environ(), "TMPDIR="+dir, "AWS_EC2_METADATA_DISABLED=true")
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	s := &Server{process: cmd.Process, exited: make(chan struct{})}
	go func() { _ = cmd.Wait(); close(s.exited) }()
	for s.Address == "" && err == nil {
		select {
		case <-time.After(50 * time.Millisecond):
		case <-s.exited:
			err = errors.New("it has exited")
		case <-ctx.Done():
			err = ctx.Err()
		}
		text, _ := os.ReadFile(log.Name()) // the next look may find it
		if match := listening.FindSubmatch(text); match != nil {
			s.Address = string(match[1])
		} else if err != nil {
			err = fmt.Errorf("%w: %s", err, text)
		}
	}
	if err == nil {
		err = s.call(http.MethodPut, "", nil)
	}
	if err != nil {
		s.Stop()
		return nil, fmt.Errorf("starting %s: %w", Program, err)
	}
	return s, nil
}

// Stop ends the server, and with it all objects.
func (s *Server) Stop() {
	_ = s.process.Kill() // it may have exited
	<-s.exited
}

// Env returns the variables that lead a client to the server at endpoint, and to no other.
func Env(endpoint string) []string {
	return []string{
		"AWS_ENDPOINT_URL=" + endpoint, "AWS_ENDPOINT_URL_S3=", "AWS_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true",
		"AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_SESSION_TOKEN=", "AWS_CA_BUNDLE=",
	}
}

// Keys lists up to 100,000 of the bucket's objects.
func (s *Server) Keys(prefix string) ([]string, error) {
	var listing struct {
		Keys []string `xml:"Contents>Key"`
	}
	err := s.call(http.MethodGet, "?max-keys=100000&prefix="+url.QueryEscape(prefix), &listing)
	return listing.Keys, err
}

func (s *Server) call(method, query string, answer any) error {
	req, err := http.NewRequest(method, "http://"+s.Address+"/"+Bucket+query, nil)
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "AWS4-HMAC-SHA256 Credential="+AccessKey+"/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0")
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	switch {
	case resp.StatusCode != http.StatusOK:
		return errors.New("moto answered " + resp.Status)
	case answer == nil:
		return nil
	}
	return xml.NewDecoder(resp.Body).Decode(answer)
}
