import { square } from './squares.js';

square(7).then(console.log);
