require('./squares.cjs').square(7).then(console.log);
