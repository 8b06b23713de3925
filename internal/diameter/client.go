package diameter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

// The wait between attempts to connect doubles from the first of these to the second.
const minRedial, maxRedial = 250 * time.Millisecond, 5 * time.Second

// Client keeps a connection to one peer.
type Client struct {
	node    *Node
	address string

	mu      sync.Mutex
	conn    *Conn
	down    error         // why there is none
	changed chan struct{} // closed when either is set
}

// NewClient returns a client for the peer at HOST:PORT, which Run connects to.
func NewClient(n *Node, address string) *Client {
	return &Client{node: n, address: address, down: errors.New("still connecting"), changed: make(chan struct{})}
}

// Run connects, and does so again whenever the connection fails, until ctx ends.
func (c *Client) Run(ctx context.Context) {
	log := c.node.Logger.With("address", c.address)
	wait, reported := minRedial, false
	for {
		conn, err := c.dial(ctx)
		if err == nil {
			log.Info("connected to the Diameter peer", "peer", conn.Host)
			c.set(conn, nil)
			err = conn.run(ctx)
			wait, reported = minRedial, false
		}
		c.set(nil, err)
		if !reported && ctx.Err() == nil {
			log.Warn("no connection to the Diameter peer; trying on", "error", err)
			reported = true
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
			wait = min(2*wait, maxRedial)
		}
	}
}

func (c *Client) dial(ctx context.Context) (*Conn, error) {
	socket, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", c.address)
	if err != nil {
		return nil, err
	}
	conn := newConn(c.node, socket)
	if err := conn.initiate(ctx); err != nil {
		conn.close(err)
		return nil, err
	}
	return conn, nil
}

func (c *Client) set(conn *Conn, down error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.changed)
	c.conn, c.down, c.changed = conn, down, make(chan struct{})
}

// Conn returns the connection, and waits for one until ctx ends.
func (c *Client) Conn(ctx context.Context) (*Conn, error) {
	for {
		c.mu.Lock()
		conn, down, changed := c.conn, c.down, c.changed
		c.mu.Unlock()
		if conn != nil {
			if down = context.Cause(conn.life); down == nil {
				return conn, nil
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			// Not wrapped: a refused connection is no answer to the caller's request.
			return nil, fmt.Errorf("no connection to %s: %s", c.address, down.Error())
		}
	}
}
