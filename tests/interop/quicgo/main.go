// A DoQ server on quic-go, for the interop tests. Like most real ones, it sends Retry to a client
// without a token, takes 0-RTT, and passes each query on to a Do53 server. Like dnsproxy, it accepts a
// connection before the handshake is over, and logs an error if that then ends in any but the orderly way.
package main

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"flag"
	"io"
	"log"
	"net"
	"time"

	"github.com/quic-go/quic-go"
)

// RFC 9250 section 4.3.
const (
	internalError = 1
	protocolError = 2
)

const headerSize = 12

func main() {
	listen := flag.String("listen", "", "ADDRESS:PORT for DoQ")
	backend := flag.String("backend", "", "ADDRESS:PORT of the Do53 server")
	cert := flag.String("cert", "cert.pem", "the certificate")
	key := flag.String("key", "key.pem", "its key")
	retry := flag.Bool("retry", true, "send Retry to a client without a token")
	flag.Parse()
	if *listen == "" || *backend == "" {
		log.Fatal("give -listen and -backend")
	}

	identity := must(tls.LoadX509KeyPair(*cert, *key))
	transport := quic.Transport{
		Conn:                must(net.ListenPacket("udp4", *listen)),
		VerifySourceAddress: func(net.Addr) bool { return *retry },
	}
	listener := must(transport.ListenEarly(
		&tls.Config{Certificates: []tls.Certificate{identity}, NextProtos: []string{"doq"}},
		&quic.Config{Allow0RTT: true},
	))
	for {
		go serve(must(listener.Accept(context.Background())), *backend)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func serve(connection quic.Connection, backend string) {
	for {
		stream, err := connection.AcceptStream(context.Background())
		if err != nil {
			if !isOrderly(err) {
				log.Print("ERROR accepting a stream: ", err)
			}
			return
		}
		go answer(connection, stream, backend)
	}
}

func isOrderly(err error) bool {
	var closed *quic.ApplicationError
	var idle *quic.IdleTimeoutError
	return errors.As(err, &idle) || errors.As(err, &closed) && closed.ErrorCode == 0
}

func answer(connection quic.Connection, stream quic.Stream, backend string) {
	data, err := io.ReadAll(io.LimitReader(stream, 2+65535))
	if err != nil {
		stream.CancelWrite(internalError)
		return
	}
	if len(data) < 2+headerSize || int(binary.BigEndian.Uint16(data)) != len(data)-2 || data[2]|data[3] != 0 {
		connection.CloseWithError(protocolError, "")
		return
	}
	response, err := ask(backend, data[2:])
	if err != nil {
		stream.CancelWrite(internalError)
		return
	}
	stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(response))), response...))
	stream.Close()
}

func ask(backend string, query []byte) ([]byte, error) {
	socket, err := net.Dial("udp4", backend)
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	socket.SetDeadline(time.Now().Add(5 * time.Second))
	if _, err := socket.Write(query); err != nil {
		return nil, err
	}
	response := make([]byte, 4096)
	size, err := socket.Read(response)
	return response[:size], err
}
